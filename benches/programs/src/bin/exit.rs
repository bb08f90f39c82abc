//! The child of every spawn that is timed.

#![no_std]
#![no_main]

bareclone::entry!(|_| 0, minimal);
