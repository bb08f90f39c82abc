pub const GROUPS: &[&[crate::harness::Test]] = &[];
