//! Putting descriptors at the numbers that the program expects.

use core::cell::Cell;

use linux_raw_sys::general as k;

use super::paths;
use crate::command::builder::Command;
use crate::command::context::{Context, Layout, Placement};
use crate::command::order::Slot;
use crate::command::plan::{HIGH, Table};
use crate::command::request::{FdMap, Source};
use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno, FIRST_EXTRA};
use crate::task::low_numbers::LowNumbers;
use crate::types::arena::Arena;

/// What fetching costs, in entries of a table copy: to start, and for each descriptor.
const FETCH_COST: (u32, u32) = (256, 16);

impl Command<'_> {
    /// Leaves open every descriptor of the caller's that is not close-on-exec, as `fork` and `exec`
    /// would. By default all but 0, 1, 2 and those in [`fds`](Self::fds) are closed.
    ///
    /// A path of the command's that starts with /proc/self/fd/N or /dev/fd/N reaches that descriptor even
    /// if it is close-on-exec, unless a namespace is joined. Do not count on a link to one: whenever the
    /// child could be exposed or held up, the other close-on-exec descriptors are closed first.
    pub fn inherit_fds(&mut self, inherit: bool) -> &mut Self {
        self.request.inherit_fds = inherit;
        self
    }
}

impl<'a> Command<'a> {
    /// Sets the program's descriptors, besides the 0, 1 and 2 that it gets by default.
    ///
    /// The maps take effect together: a source is always the caller's descriptor, so two can be
    /// swapped, and their order does not matter. A target may be given only once.
    pub fn fds(&mut self, maps: &'a [FdMap<'a>]) -> &mut Self {
        self.request.maps = maps;
        self.link_fetching().set(Slot::PlanDescriptors, (), lay_out);
        self.steps.reserve(Slot::PlanDescriptors, Arena::size_for::<Placement>(maps.len()));
        self.set(Slot::PlaceDescriptors, (), place).set(Slot::OpenPaths, (), open_paths)
    }
}

/// In the caller: checks the maps, and sorts them by target.
fn lay_out((): (), context: &Context<'_>) -> Result<(), Error> {
    let (maps, table) = (context.request.maps, &context.attempt.layout);
    let placements = context.arena.collect(maps.len(), maps.iter().map(placement_for))?;
    let (mut high_sources, mut low_numbers) = (0u32, LowNumbers::default());
    for (index, (map, placement)) in maps.iter().zip(&*placements).enumerate() {
        let of_entry = |errno| Error::from(errno).in_entry(Step::Descriptors, index);
        u32::try_from(map.target).map_err(|_| of_entry(Errno::BADF))?;
        let Source::Fd(fd) = map.source else { continue };
        let mut source = fd.as_raw_fd();
        sys::is_close_on_exec(source as u32).map_err(of_entry)?;
        if source as u32 >= HIGH && context.plan.table != Table::Copied {
            source = low_numbers.copy_of(fd).unwrap_or(source);
        }
        placement.source.set(source);
        let end = source as u32 + 1;
        table.end.set(table.end.get().max(end));
        if end > HIGH {
            high_sources += 1;
        } else {
            table.low_end.set(table.low_end.get().max(end));
        }
    }
    context.notes.held().low_numbers.set(Some(low_numbers));
    placements.sort_unstable_by_key(|placement| placement.target);
    if placements.windows(2).any(|pair| pair[0].target == pair[1].target) {
        return Err(Error::invalid(Step::Descriptors, Cause::TargetTwice));
    }
    table.placements.set(placements);
    table.placements.get().iter().try_for_each(|placement| shorten_chain(table, placement))?;
    let cost = high_sources.saturating_mul(FETCH_COST.1).saturating_add(FETCH_COST.0);
    if table.end.get() - table.low_end.get() >= cost {
        context.allow_fetching();
    }
    Ok(())
}

fn placement_for(map: &FdMap<'_>) -> Placement {
    let target = map.target as u32;
    let same_as = match map.source {
        // As in a shell, `1>&1` does nothing.
        Source::SameAs(source) if source != map.target || target >= FIRST_EXTRA => Some(source),
        _ => None,
    };
    Placement { target, source: Cell::new(-1), readers: Cell::new(0), same_as: Cell::new(same_as) }
}

/// Points `placement`, and each `same_as` map that it leads to, at the first descriptor that is no such map.
fn shorten_chain<'a>(table: &Layout<'a>, placement: &'a Placement) -> Result<(), Error> {
    let next = |link: &&Placement| table.placement_at(link.same_as.get()? as u32);
    let links = core::iter::successors(Some(placement), next).map_while(|link| link.same_as.get());
    let most = table.placements.get().len();
    match links.take(most + 1).enumerate().last() {
        Some((index, _)) if index == most => {
            Err(Error::invalid(Step::Descriptors, Cause::SameAsCircle))
        }
        Some((_, source)) => {
            let mut link = Some(placement);
            while let Some(this) = link.filter(|link| link.same_as.get().is_some()) {
                link = next(&this);
                this.same_as.set(Some(source));
            }
            Ok(())
        }
        None => Ok(()),
    }
}

/// Makes the maps that need only what the caller has.
fn place((): (), context: &Context<'_>) -> Result<(), Error> {
    let table = context.table()?;
    table.place_sources()?;
    for map in context.request.maps {
        match map.source {
            Source::Null => {
                let null = sys::open(c"/dev/null", k::O_RDWR, 0).map_err(Error::at(Step::Open))?;
                table.place(Some(null), map.target)?;
            }
            Source::Closed => table.place(None, map.target)?,
            // What the caller has at this number must not be there while the child resolves paths.
            Source::Path { .. } | Source::SameAs(_) if map.target as u32 >= FIRST_EXTRA => {
                table.place(None, map.target)?
            }
            _ => {}
        }
    }
    Ok(())
}

/// Makes the maps that depend on the child's root, directory and identity.
fn open_paths((): (), context: &Context<'_>) -> Result<(), Error> {
    let table = context.table()?;
    for (index, map) in context.request.maps.iter().enumerate() {
        if let Source::Path { path, flags, mode } = map.source {
            let file = paths::open(context, path, flags.bits() & !k::O_CLOEXEC, mode)
                .map_err(|error| error.in_entry(Step::Open, index))?;
            table.place(Some(file), map.target).map_err(Error::at(Step::Descriptors))?;
        }
    }
    table.place_copies().map_err(Error::at(Step::Descriptors))
}
