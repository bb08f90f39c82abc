//! The checks that are not the suite's.

pub mod api;
pub mod capi;
pub mod elf;
pub mod first_program;
pub mod hosts;
pub mod installed;
pub mod layers;
mod linking;
mod manual;
pub mod matrix;
pub mod oci;
pub mod package;
mod public;
mod recipes;
mod runner;
pub mod sandbox;
pub mod selftest;
mod supervisor;
