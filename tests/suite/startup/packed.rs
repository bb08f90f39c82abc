//! `program.rs`, linked as a static PIE with packed relocations.

#![no_std]
#![no_main]

include!("program.rs");
