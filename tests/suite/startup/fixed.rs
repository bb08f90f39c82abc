//! `program.rs`, linked at a fixed address.

#![no_std]
#![no_main]

include!("program.rs");
