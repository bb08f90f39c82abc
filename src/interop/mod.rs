//! What each optional feature adds, one file for each, and the descriptors that two of them share.

#[cfg(feature = "alloc")]
mod alloc;
#[cfg(any(feature = "std", feature = "rustix"))]
mod fd;
#[cfg(feature = "rustix")]
mod rustix;
#[cfg(feature = "std")]
mod std;
#[cfg(feature = "tokio")]
mod tokio;
