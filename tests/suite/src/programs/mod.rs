pub mod roles;

pub const GROUPS: &[&[crate::harness::Test]] = &[];
