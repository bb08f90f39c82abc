pub mod probe;

pub const GROUPS: &[&[crate::harness::Test]] = &[];
