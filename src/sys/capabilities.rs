//! The calling thread's capabilities.

use linux_raw_sys::general::{
    __user_cap_data_struct as Half, _LINUX_CAPABILITY_VERSION_3 as VERSION,
};
use static_assertions::assert_eq_size;

use super::Result;

assert_eq_size!(Half, [u32; 3]);

/// The three sets that capset(2) takes, with one bit for each capability.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Sets {
    pub effective: u64,
    pub permitted: u64,
    pub inheritable: u64,
}

impl Sets {
    pub(crate) fn get() -> Result<Self> {
        let (mut header, mut halves) =
            ([VERSION, 0], [Half { effective: 0, permitted: 0, inheritable: 0 }; 2]);
        // SAFETY: the kernel writes the header and, in this version, two halves.
        unsafe { call!(CAPGET, &raw mut header, &raw mut halves) }?;
        let join =
            |part: fn(Half) -> u32| u64::from(part(halves[1])) << 32 | u64::from(part(halves[0]));
        Ok(Self {
            effective: join(|half| half.effective),
            permitted: join(|half| half.permitted),
            inheritable: join(|half| half.inheritable),
        })
    }

    /// Only what is permitted stays effective.
    pub(crate) fn change(change: impl FnOnce(&mut Self)) -> Result {
        let (mut header, mut sets) = ([VERSION, 0], Self::get()?);
        change(&mut sets);
        let halves = [0, 32].map(|shift| Half {
            effective: ((sets.effective & sets.permitted) >> shift) as u32,
            permitted: (sets.permitted >> shift) as u32,
            inheritable: (sets.inheritable >> shift) as u32,
        });
        // SAFETY: the kernel may write the header, and reads two halves.
        unsafe { call!(CAPSET, &raw mut header, halves.as_ptr()) }.map(drop)
    }
}
