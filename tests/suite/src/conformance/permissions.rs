//! What the caller is not allowed to do.

use alloc::format;

use bareclone::{Errno, nr};
use linux_raw_sys::general as k;

use super::caller::{
    id_maps, isolate, keep_capabilities, name_of, namespaces_of, unshare, write_id_map,
};
use super::child::{accepted, flags, refused, refused_only_for};
use crate::harness::{need, temp_dir};
use crate::support::{Call, fs, in_child, process_args, seccomp};

tests! {
    ;
    both:
    a_namespace_needs_sys_admin_or_newuser,
    newuser_needs_both_ids_mapped,
    newuser_is_refused_in_a_chroot,
    a_sandboxs_refusal_is_among_the_causes,
}

fn a_namespace_needs_sys_admin_or_newuser(call: Call) {
    isolate(flags!());
    // Keep the others, so that only this one can be what is missing.
    keep_capabilities(u64::from(u32::MAX) & !(1 << k::CAP_SYS_ADMIN));
    let mut all = flags!(NEWUSER);
    for (flag, _) in namespaces_of(call).into_iter().filter(|&(_, kind)| kind != "user") {
        let cause = format!("{} needs CAP_SYS_ADMIN; add NEWUSER to get it", name_of(flag));
        refused_only_for(call, process_args(flag), Errno::PERM, &cause);
        all |= flag;
    }
    accepted(call, process_args(all));
}

fn newuser_needs_both_ids_mapped(call: Call) {
    need::user_namespace();
    let (args, [user, group]) = (process_args(flags!(NEWUSER)), id_maps());
    for (first, second) in [(&user, &group), (&group, &user)] {
        in_child(|| {
            unshare(flags!(NEWUSER));
            write_id_map(first);
            refused(call, args, Errno::PERM, "user or group id has no mapping");
            write_id_map(second);
            accepted(call, args);
        });
    }
}

fn newuser_is_refused_in_a_chroot(call: Call) {
    isolate(flags!());
    let args = process_args(flags!(NEWUSER));
    accepted(call, args);
    sys!(nr::CHROOT, fs::c(temp_dir()).as_ptr()).unwrap();
    refused(call, args, Errno::PERM, "the caller is in a chroot");
}

fn a_sandboxs_refusal_is_among_the_causes(call: Call) {
    need::real_kernel();
    let number = if call == Call::Clone { k::__NR_clone } else { k::__NR_clone3 };
    // The newest filter decides.
    for errno in [Errno::NOSYS, Errno::PERM, Errno::INVAL] {
        seccomp::fail(number, errno);
        refused(call, process_args(flags!()), errno, "a sandbox");
    }
}
