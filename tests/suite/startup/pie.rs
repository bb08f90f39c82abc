//! `program.rs`, linked as a static PIE.

#![no_std]
#![no_main]

include!("program.rs");
