//! What each optional feature adds, one file for each.

#[cfg(feature = "std")]
mod std;
