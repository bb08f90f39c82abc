//! The program's five capability sets, against a model of the options and of exec.

use alloc::format;
use alloc::vec::Vec;

use bareclone::{CloneFlags, Command, IdMap, nr};
use linux_raw_sys::{general as k, prctl};

use super::kit::*;
use crate::harness::{Host, host, need};
use crate::programs::program;
use crate::support::{self, capabilities, fs};

tests! {
    a_demoted_program_gains_nothing_from_its_file,
    those_of_roots_children_follow_the_model,
    those_of_other_callers_children_follow_the_model,
    those_in_a_new_user_namespace_follow_the_model,
    those_in_a_joined_user_namespace_follow_the_model,
}

const SETS: [&str; 5] =
    ["status:CapInh", "status:CapPrm", "status:CapEff", "status:CapBnd", "status:CapAmb"];
const ADMIN: u64 = 1 << k::CAP_SYS_ADMIN;
const OTHER: u32 = 54_321;
const IDENTITY: [IdMap; 1] = [IdMap::new(0, 0, 65_536)];

/// The probe as it is, and a copy whose file has `cap_sys_admin+ep`.
fn programs() -> [Command<'static>; 2] {
    need::root();
    need::that(own("status", "NoNewPrivs") == "0", "new-privs");
    let copy = program("suite");
    let value =
        [k::VFS_CAP_REVISION_2 | k::VFS_CAP_FLAGS_EFFECTIVE, ADMIN as u32, 0, 0, 0].map(u32::to_le);
    let name = c"security.capability".as_ptr();
    sys!(k::__NR_setxattr, fs::c(copy).as_ptr(), name, &raw const value, size_of_val(&value), 0)
        .unwrap();
    [probe_by_fd(&SETS), Command::new(copy).args(asking(&SETS)).clone()]
}

fn numbers(lines: impl IntoIterator<Item = alloc::string::String>) -> [u64; 5] {
    let numbers = lines.into_iter().map(|line| u64::from_str_radix(&line, 16).unwrap());
    numbers.collect::<Vec<_>>().try_into().unwrap()
}

fn a_demoted_program_gains_nothing_from_its_file() {
    let [_, mut command] = programs();
    command.uid(OTHER).gid(OTHER).ambient_capabilities(&[k::CAP_NET_BIND_SERVICE]);
    assert_eq!(numbers(answers(&command))[1..3], [ADMIN; 2]);
    assert_eq!(numbers(answers(command.no_new_privs(true)))[1..3], [0; 2]);
}

#[derive(Clone, Copy, Debug)]
struct Case {
    uid: Option<u32>,
    ambient: &'static [u32],
    no_new_privs: bool,
    has_file_capability: bool,
}

/// The sets of the program, in the order of `SETS`, or `None` if the spawn has to fail.
fn model(case: Case, enters_namespace: bool) -> Option<[u64; 5]> {
    let own_sets = SETS.map(|question| own("status", &question[7..]));
    let [mut inheritable, mut permitted, mut effective, mut bounding, mut ambient] =
        numbers(own_sets);
    let uids: Vec<u32> =
        own("status", "Uid").split(' ').take(3).map(|id| id.parse().unwrap()).collect();
    if enters_namespace {
        let all = (2 << own("read", "/proc/sys/kernel/cap_last_cap").parse::<u32>().unwrap()) - 1;
        [inheritable, permitted, effective, bounding, ambient] = [0, all, all, all, 0];
    }

    // What the options promise.
    let asked = case.ambient.iter().fold(0, |bits, capability| bits | 1 << capability);
    let uid = case.uid.unwrap_or(uids[0]);
    if asked & !permitted != 0 || !uids.contains(&uid) && effective & 1 << k::CAP_SETUID == 0 {
        return None;
    }
    (inheritable, ambient) = (inheritable | asked, ambient | asked);
    if case.uid.is_some() && uid != 0 && (enters_namespace || uids != [uid; 3]) {
        [inheritable, permitted, ambient] = [asked; 3];
    }

    // What capabilities(7) says of exec.
    let mut granted = if uid == 0 { bounding | inheritable } else { 0 };
    if case.has_file_capability {
        (granted, ambient) = (granted | ADMIN, 0);
    }
    if case.no_new_privs {
        granted &= permitted;
    }
    Some([inheritable, granted | ambient, granted | ambient, bounding, ambient])
}

/// Tries every case as the calling process, or in a slow guest a part that differs with `salt`.
fn check(programs: &[Command<'static>; 2], enters_namespace: bool, salt: usize) {
    let real_is_effective = sys!(nr::GETUID) == sys!(nr::GETEUID);
    for index in (0..32).filter(|index| host() != Host::Guest || (index + salt).is_multiple_of(3)) {
        let case = Case {
            uid: [None, Some(0), Some(USER), Some(OTHER)][index >> 3],
            ambient: if index & 1 == 0 { &[] } else { &[k::CAP_NET_BIND_SERVICE] },
            no_new_privs: index & 2 != 0,
            has_file_capability: index & 4 != 0,
        };
        // What exec does with ids that differ depends on the kernel's version.
        if case.uid.is_none() && !real_is_effective {
            continue;
        }
        let mut command = programs[usize::from(case.has_file_capability)].clone();
        case.uid.map(|uid| command.uid(uid));
        command.ambient_capabilities(case.ambient).no_new_privs(case.no_new_privs);
        match model(case, enters_namespace) {
            Some(sets) => assert_eq!(
                format!("{:x?}", numbers(answers(&command))),
                format!("{sets:x?}"),
                "{case:?}"
            ),
            None => _ = refusal(&command),
        }
    }
}

/// Runs `check` in a throwaway process after each of `callers` has made it what it is.
fn check_as_each(callers: &[fn()], programs: &[Command<'static>; 2], enters_namespace: bool) {
    for (salt, become_caller) in callers.iter().enumerate() {
        support::in_child(|| {
            sys!(nr::SETGROUPS, 0, 0).unwrap();
            become_caller();
            check(programs, enters_namespace, salt);
        });
    }
}

const ROOTS: [fn(); 3] = [
    || {},
    || capabilities::make_ambient(k::CAP_SYS_ADMIN),
    // SECBIT_NO_SETUID_FIXUP: the kernel takes nothing away at a change of uid.
    || _ = sys!(nr::PRCTL, prctl::PR_SET_SECUREBITS, 4).unwrap(),
];

fn those_of_roots_children_follow_the_model() {
    check_as_each(&ROOTS, &programs(), false);
}

fn those_of_other_callers_children_follow_the_model() {
    let callers: [fn(); 4] = [
        || support::become_user(USER),
        || _ = sys!(nr::SETRESUID, 0, USER, 0).unwrap(),
        || _ = sys!(nr::SETRESUID, USER, USER, 0).unwrap(),
        || {
            sys!(nr::PRCTL, prctl::PR_SET_KEEPCAPS, 1).unwrap();
            support::become_user(USER);
            let held = [k::CAP_SETUID, k::CAP_NET_BIND_SERVICE, k::CAP_SYS_ADMIN];
            capabilities::change(|sets| {
                *sets = [held.iter().fold(0, |bits, held| bits | 1 << held); 3]
            });
            held.into_iter().for_each(capabilities::make_ambient);
        },
    ];
    check_as_each(&callers, &programs(), false);
}

fn those_in_a_new_user_namespace_follow_the_model() {
    let mut programs = programs();
    for command in &mut programs {
        command.namespaces(CloneFlags::NEWUSER).uid_map(&IDENTITY).gid_map(&IDENTITY);
    }
    check_as_each(&ROOTS[..2], &programs, true);
    // With no uid given, a user other than root has had every capability only by entering.
    support::become_user(USER);
    let command = programs[1].map_user(5).map_group(5);
    assert_eq!(numbers(answers(command))[1], ADMIN);
    assert_eq!(numbers(answers(command.no_new_privs(true)))[1], 0);
}

fn those_in_a_joined_user_namespace_follow_the_model() {
    let mut programs = programs();
    let resident = Resident::new(|command| {
        _ = command.namespaces(CloneFlags::NEWUSER).uid_map(&IDENTITY).gid_map(&IDENTITY)
    });
    for command in &mut programs {
        command.join_namespaces(keep(open(&resident.namespace_path("user"))), CloneFlags::NEWUSER);
    }
    check_as_each(&ROOTS[..2], &programs, true);
}
