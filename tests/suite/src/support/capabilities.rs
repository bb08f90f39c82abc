//! The calling thread's capabilities.

use bareclone::nr;
use linux_raw_sys::general as k;
use linux_raw_sys::prctl::{PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE};

use super::sys;

/// Changes the effective, permitted and inheritable sets, which `change` is given in that order.
pub fn change(change: impl FnOnce(&mut [u64; 3])) {
    let (mut header, mut halves) = ([k::_LINUX_CAPABILITY_VERSION_3, 0], [[0u32; 3]; 2]);
    sys!(nr::CAPGET, &raw mut header, &raw mut halves).unwrap();
    let mut sets = [0, 1, 2].map(|set| u64::from(halves[1][set]) << 32 | u64::from(halves[0][set]));
    change(&mut sets);
    halves = [0, 32].map(|shift| sets.map(|set| (set >> shift) as u32));
    sys!(nr::CAPSET, &raw mut header, &raw const halves).unwrap();
}

pub fn make_ambient(capability: u32) {
    change(|sets| sets[2] |= 1 << capability);
    sys!(nr::PRCTL, PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, capability).unwrap();
}

pub fn has_effective(capability: u32) -> bool {
    let (mut header, mut sets) =
        ([linux_raw_sys::general::_LINUX_CAPABILITY_VERSION_3, 0], [0u32; 6]);
    sys!(bareclone::nr::CAPGET, &raw mut header, &raw mut sets).unwrap();
    sets[0] >> capability & 1 != 0
}
