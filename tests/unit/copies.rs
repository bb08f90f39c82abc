//! The copy of a command that `start` makes.

extern crate std;

use super::*;
use crate::command::{FdMap, IdMap, Mount};
use crate::types::OpenFlags;

#[test]
fn a_copy_that_does_not_fit_is_an_error() {
    let maps = [FdMap::open("log", OpenFlags::RDONLY, 0, 0)];
    let (mounts, ranges) = ([Mount::bind("/from", "/to")], [IdMap::new(0, 0, 1)]);
    let mut command = Command::new("program");
    command.args(&["one", "two"]).fds(&maps).mounts(&mounts).uid_map(&ranges).hostname("name");
    let measure = Arena::for_measuring();
    // SAFETY: the copy is not used.
    assert!(unsafe { copy(&command, &measure) }.is_err());

    let mut memory = std::vec![0u64; measure.used() / 8];
    let within = memory.as_ptr_range();
    for size in 0..=measure.used() {
        // SAFETY: the memory outlives each copy, and no two are in use at once.
        let copied = unsafe { copy(&command, &Arena::new(memory.as_mut_ptr().cast(), size)) };
        match copied {
            Ok((request, _)) => {
                assert_eq!(size, measure.used());
                let mut strings = request.program.args.iter().chain(request.opened_paths());
                assert!(strings.all(|string| within.contains(&string.as_ptr().cast())));
            }
            Err(errno) => assert!(errno == Errno::NOMEM && size < measure.used()),
        }
    }
}
