//! Variables on top of the environment.

use core::cell::Cell;
use core::ffi::CStr;
use core::{ptr, slice};

use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno};
use crate::types::arena::Arena;
use crate::types::text::{Text, has, has_nul};
use crate::types::{Arg, List};

/// The longest PID, with a NUL after it.
const PID_SIZE: usize = 11;

impl<'a> Command<'a> {
    /// Sets variables, as `NAME=value` strings, on top of the [environment](Self::environ).
    ///
    /// Each takes the place of any earlier variable of its name, in the environment or in this list.
    /// That goes for the `PATH` in which the program is looked for too.
    ///
    /// ```
    /// use bareclone::Command;
    ///
    /// let mut command = Command::new(c"/bin/sh");
    /// command.args(&["-c", r#"test "$LANG $LISTEN_PID" = "C $$""#]).environ(&["LANG=fr_FR"]);
    /// command.extra_environ(&["LANG=C"]).pid_variable("LISTEN_PID");
    /// assert!(command.spawn()?.wait()?.success());
    /// # Ok::<(), bareclone::Error>(())
    /// ```
    pub fn extra_environ(&mut self, variables: &'a [impl Arg]) -> &mut Self {
        self.request.program.extra_environ = List::new(variables);
        self.merge_variables()
    }

    /// Sets the variable `name` to the program's own PID, as its PID namespace numbers it. Socket
    /// activation needs that in `LISTEN_PID`. It takes the place of any other variable of that name.
    pub fn pid_variable(&mut self, name: &'a (impl Arg + ?Sized)) -> &mut Self {
        self.request.program.pid_variable = Some(name.arg_bytes());
        self.merge_variables().set(Slot::PidVariable, (), write_pid)
    }

    /// As [`pid_variable`](Self::pid_variable), and besides that one, for several names. A service may need both
    /// `LISTEN_PID` and `WATCHDOG_PID`.
    pub fn pid_variables(&mut self, names: &'a [impl Arg]) -> &mut Self {
        self.request.program.pid_variables = List::new(names);
        self.merge_variables().set(Slot::PidVariable, (), write_pid)
    }

    fn merge_variables(&mut self) -> &mut Self {
        let program = &self.request.program;
        let strings = program
            .extra_environ
            .iter()
            .chain(program.pid_variables.iter())
            .chain(program.pid_variable);
        let sizes = strings.map(|string| Arena::size_for::<u8>(string.len() + 1 + PID_SIZE));
        let names = Arena::size_for::<Option<&[u8]>>(Names::size_for(program.spare_pointers()));
        let places = Arena::size_for::<*mut u8>(program.pid_variables.len().saturating_add(1));
        let size = sizes.chain([places]).fold(names, usize::saturating_add);
        self.set(Slot::MergeVariables, (), merge).steps.reserve(Slot::MergeVariables, size);
        self
    }
}

/// A hash set of names, so that the time grows only with the number of variables.
struct Names<'a>(&'a mut [Option<&'a [u8]>]);

impl<'a> Names<'a> {
    /// It is never more than half full.
    fn size_for(count: usize) -> usize {
        count.saturating_mul(2)
    }

    fn new(arena: &Arena<'a>, count: usize) -> Result<Self, Errno> {
        arena.collect(Self::size_for(count), core::iter::repeat(None)).map(Self)
    }

    /// The place that has `name`, or the empty one where it belongs.
    fn place_of(&mut self, name: &[u8]) -> Option<&mut Option<&'a [u8]>> {
        // FNV-1a.
        let mix = |hash: u32, &byte: &u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
        let start = (name.iter().fold(0x811c_9dc5, mix) as usize).checked_rem(self.0.len())?;
        let (before, after) = self.0.split_at_mut_checked(start)?;
        after.iter_mut().chain(before).find(|place| place.is_none_or(|other| other == name))
    }
}

pub(super) fn name_of(variable: &[u8]) -> Option<&[u8]> {
    variable.get(..variable.iter().position(|&byte| byte == b'=')?)
}

pub(super) fn check(string: &[u8], name: Option<&[u8]>) -> Result<(), Error> {
    if has_nul(string) {
        Err(Error::invalid(Step::Arguments, Cause::InteriorNul))
    } else if name.is_none_or(|name| name.is_empty() || has(name, b'=')) {
        Err(Error::invalid(Step::Arguments, Cause::BadVariable))
    } else {
        Ok(())
    }
}

/// In the caller: adds the variables to `envp`, and takes out those that a later one replaces.
fn merge((): (), context: &Context<'_>) -> Result<(), Error> {
    let (program, arena) = (&context.request.program, &context.arena);
    let given = program.environ.len();
    // SAFETY: `lay_out` wrote this many pointers, and nothing else refers to them yet.
    let envp = unsafe {
        slice::from_raw_parts_mut(context.envp.cast_mut(), given + program.spare_pointers() + 1)
    };
    let mut spare = envp.iter_mut().skip(given);
    for (variable, place) in program.extra_environ.iter().zip(&mut spare) {
        check(variable, name_of(variable))?;
        *place = arena.string(variable)?.cast();
    }
    let pid_names = || program.pid_variables.iter().chain(program.pid_variable);
    let digits = arena.collect(pid_names().count(), core::iter::repeat(ptr::null_mut()))?;
    for ((name, digits), place) in pid_names().zip(&mut *digits).zip(spare) {
        check(name, Some(name))?;
        let variable = arena.take::<u8>(name.len() + 1 + PID_SIZE)?;
        // SAFETY: the memory is new, and has room for the name, `=` and the digits.
        unsafe {
            ptr::copy_nonoverlapping(name.as_ptr(), variable, name.len());
            variable.add(name.len()).cast::<[u8; 2]>().write(*b"=\0");
            *digits = variable.add(name.len() + 1);
        }
        *place = variable.cast();
    }
    context.notes.pid_digits.set(digits);

    let mut names = Names::new(arena, program.spare_pointers())?;
    for (index, pointer) in
        envp.iter_mut().enumerate().rev().filter(|(_, pointer)| !pointer.is_null())
    {
        // SAFETY: each is a C string that lasts until the exec.
        let Some(name) = name_of(unsafe { CStr::from_ptr(*pointer) }.to_bytes()) else { continue };
        match names.place_of(name) {
            Some(Some(_)) => *pointer = ptr::null(),
            // The environment itself is passed on as it is, with any name that it has twice.
            Some(place) if index >= given => *place = Some(name),
            _ => {}
        }
    }
    let envp = Cell::from_mut(envp).as_slice_of_cells();
    let remaining =
        envp.iter().map(|place| place.replace(ptr::null())).filter(|pointer| !pointer.is_null());
    remaining.zip(envp).for_each(|(pointer, place)| place.set(pointer));
    Ok(())
}

/// In the child.
fn write_pid((): (), context: &Context<'_>) -> Result<(), Error> {
    let mut digits = Text::<PID_SIZE>::new();
    digits.push_number(sys::getpid()? as u32).and_then(|()| digits.push(&[0]))?;
    for &place in context.notes.pid_digits.get() {
        // SAFETY: `merge` left `PID_SIZE` bytes there.
        unsafe {
            ptr::copy_nonoverlapping(digits.as_bytes().as_ptr(), place, digits.as_bytes().len())
        };
    }
    Ok(())
}
