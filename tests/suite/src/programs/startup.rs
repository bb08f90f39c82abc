//! The programs in `startup/`, which check their own relocations and thread-local variables.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use bareclone::{Command, nr};
use linux_raw_sys::elf::{self, Elf_Ehdr, Elf_Phdr};

use super::{assert_says, program, run};
use crate::harness::{need, temp_dir};
use crate::support::{Status, fs};

tests! {
    a_pie_is_right_and_moves,
    a_pie_with_packed_relocations_is_right_and_moves,
    a_program_at_a_fixed_address_is_right,
    the_stack_protector_catches_an_overrun,
    a_relocation_that_cannot_be_applied_is_a_message,
    only_a_set_id_program_gets_its_standard_descriptors_filled,
}

const WORD: usize = size_of::<usize>();

/// Whether the program's address differs between runs. That takes up to five, because a 32-bit
/// kernel has as few as 256 addresses to choose from.
fn moves(name: &str) -> bool {
    let lines = || {
        let (status, text) = run(program(name), &[]);
        assert_eq!(status, Status::Exited(0), "{text}");
        text.split_once('\n').map(|(at, canary)| [at, canary].map(String::from)).unwrap()
    };
    let [address, canary] = lines();
    (0..4).map(|_| lines()).any(|[other_address, other_canary]| {
        assert_ne!(canary, other_canary);
        address != other_address
    })
}

fn a_pie_is_right_and_moves() {
    assert!(moves("startup-pie"));
}

fn a_pie_with_packed_relocations_is_right_and_moves() {
    assert!(moves("startup-packed"));
}

fn a_program_at_a_fixed_address_is_right() {
    assert!(!moves("startup-fixed"));
}

fn the_stack_protector_catches_an_overrun() {
    assert_says(run(program("startup-pie"), &["smash"]), 134, "stack smashing detected");
}

fn read<T>(file: &[u8], offset: usize) -> T {
    unsafe { file[offset..][..size_of::<T>()].as_ptr().cast::<T>().read_unaligned() }
}

fn a_relocation_that_cannot_be_applied_is_a_message() {
    let file = fs::open(program("startup-pie"), 0).unwrap();
    let mut bytes = alloc::vec![0; 4096];
    assert_eq!(file.as_fd().read(&mut bytes), Ok(4096));
    let header: Elf_Ehdr = read(&bytes, 0);
    let segment = |at| read::<Elf_Phdr>(&bytes, header.e_phoff + at * size_of::<Elf_Phdr>());
    let segments: Vec<_> = (0..header.e_phnum.into()).map(segment).collect();
    // Only what is loaded, since the rest of a debug build is large.
    let len = segments.iter().map(|segment| segment.p_offset + segment.p_filesz).max().unwrap();
    let mut whole = alloc::vec![0; len];
    whole[..4096].copy_from_slice(&bytes);
    assert_eq!(file.as_fd().read(&mut whole[4096..]), Ok(len - 4096));
    let mut bytes = whole;
    let dynamic = segments.iter().find(|segment| segment.p_type == elf::PT_DYNAMIC).unwrap();
    let tags: Vec<_> =
        (dynamic.p_offset..).step_by(2 * WORD).take(dynamic.p_filesz / (2 * WORD)).collect();
    let find =
        |wanted: &[usize]| *tags.iter().find(|&&at| wanted.contains(&read(&bytes, at))).unwrap();
    // The table is in the first segment, where addresses are offsets.
    let first_type = read::<usize>(&bytes, find(&[elf::DT_RELA, elf::DT_REL]) + WORD) + WORD;
    // The start-up has no use for this tag, so it can stand in for others.
    let spare_tag = find(&[elf::DT_SYMENT]);
    let [plt_size, text_relocations, crel, android_rela] = [2, 22, 0x4000_0026, 0x6000_0011];
    let tags = [plt_size, text_relocations, crel, android_rela].map(|tag| (spare_tag, tag));
    let mut changes = Vec::from_iter(tags.into_iter().chain([(first_type, 37usize)]));
    // There the tag can be a false alarm, so each place is checked.
    if env!("SUITE_PORT") == "riscv64" {
        changes[1] = (first_type - WORD, 64);
    }
    for (offset, word) in changes {
        let original: [u8; WORD] = read(&bytes, offset);
        bytes[offset..][..WORD].copy_from_slice(&word.to_ne_bytes());
        let path = format!("{}/changed-{word}", temp_dir());
        fs::write(&path, &bytes).unwrap();
        bytes[offset..][..WORD].copy_from_slice(&original);
        fs::chmod(&path, 0o755);
        let expected = (Status::Exited(127), "cannot start: unsupported relocation\n".into());
        assert_eq!(run(&path, &[]), expected, "{word:#x}");
    }
}

fn only_a_set_id_program_gets_its_standard_descriptors_filled() {
    need::root();
    let suite = program("suite");
    crate::support::in_child(|| {
        (0..3).for_each(|fd| _ = sys!(nr::CLOSE, fd));
        let are_open = || {
            ["0", "1", "2"].map(|fd| {
                let child = Command::new(suite).args(&["--role", "is-open", fd]).spawn();
                child.unwrap().wait().unwrap().code() == Some(1)
            })
        };
        assert_eq!(are_open(), [false; 3]);
        // To the kernel, that is the same as a file's set-user-id bit.
        sys!(nr::SETRESUID, 12345, 0, 0).unwrap();
        assert_eq!(are_open(), [true; 3]);
    });
}
