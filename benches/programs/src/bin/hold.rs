//! A child that lives until its input ends.

#![no_std]
#![no_main]

bareclone::entry!(|_| bareclone::BorrowedFd::STDIN.read(&mut [0]).is_err().into(), minimal);
