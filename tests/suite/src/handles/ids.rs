//! Ids that look like errors in a 32-bit register.

use bareclone::{CloneFlags, Command, Errno, Step, nr};

use crate::harness::need;
use crate::support;

tests! {
    the_highest_ids_can_map_themselves,
}

fn the_highest_ids_can_map_themselves() {
    need::root();
    need::user_namespace();
    let is_root = || match (sys!(nr::GETUID), sys!(nr::GETGID)) {
        (Ok(0), Ok(0)) => Ok(()),
        _ => Err(Errno::PERM),
    };
    for id in [u32::MAX - 1, u32::MAX - 4094] {
        support::in_child(|| {
            support::become_user(id);
            let mut command = Command::new("/no/such");
            command.namespaces(CloneFlags::NEWUSER).map_root_user();
            let error = unsafe { command.pre_exec(&is_root) }.spawn().unwrap_err();
            assert_eq!(error.step(), Step::Exec, "{error}");
        });
    }
}
