//! The steps of one command, each with the value that its setter was given.

use core::iter;
use core::marker::PhantomData;
use core::mem::MaybeUninit;

use super::context::Context;
use super::order::{Phase, SLOTS, Slot};
use crate::error::{Error, Step};
use crate::types::arena::{Arena, Relocate};

/// Space for a slice, or for two numbers.
type Storage = MaybeUninit<[u64; 2]>;

#[derive(Clone, Copy)]
#[repr(C)]
struct Pair<T, F>(T, F);

/// Like a boxed closure, but stored in place, since there is no allocator.
#[derive(Clone, Copy)]
struct Action<'a> {
    /// The `Pair` that `new` was given.
    storage: Storage,
    methods: &'static Methods,
    /// What its errors carry by default.
    step: Step,
    /// The bytes that it takes from the context's arena.
    arena_size: u32,
    borrows: PhantomData<&'a ()>,
}

struct Methods {
    run: unsafe fn(&Storage, &Context<'_>) -> Result<(), Error>,
    relocate: unsafe fn(&mut Storage, &Arena<'_>),
}

/// What a setter can hand to its step.
pub(super) trait Value: Relocate + Send + Sync {}

impl<T: Relocate + Send + Sync> Value for T {}

/// A step that takes a `T`. It is `'static`, so all that an action borrows is in the `T`.
pub(super) trait StepFn<T>:
    Fn(T, &Context<'_>) -> Result<(), Error> + Copy + Send + Sync + 'static
{
}

impl<T, F> StepFn<T> for F where
    F: Fn(T, &Context<'_>) -> Result<(), Error> + Copy + Send + Sync + 'static
{
}

impl<'a> Action<'a> {
    #[inline]
    fn new<T: Value + 'a, F: StepFn<T>>(step: Step, value: T, run: F) -> Self {
        const {
            assert!(size_of::<Pair<T, F>>() <= size_of::<Storage>());
            assert!(align_of::<Pair<T, F>>() <= align_of::<Storage>());
        }
        let mut storage = Storage::uninit();
        // SAFETY: the pair fits, as checked above.
        unsafe { storage.as_mut_ptr().cast::<Pair<T, F>>().write(Pair(value, run)) };
        // These two are only ever given the storage that was filled above.
        let methods = &Methods {
            run: |storage, context| {
                // SAFETY: as above.
                let Pair(value, step) = unsafe { storage.as_ptr().cast::<Pair<T, F>>().read() };
                step(value, context)
            },
            // SAFETY: as above, and the contract of `Steps::relocate`.
            relocate: |storage, arena| unsafe {
                (*storage.as_mut_ptr().cast::<Pair<T, F>>()).0.relocate(arena)
            },
        };
        Self { storage, methods, step, arena_size: 0, borrows: PhantomData }
    }
}

/// A slot for each step in the order.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Steps<'a> {
    /// A bit for each action that is there. Few are, and a spawn need not look at the others.
    filled: [usize; SLOTS.div_ceil(BITS)],
    actions: [MaybeUninit<Action<'a>>; SLOTS],
}

const BITS: usize = usize::BITS as usize;

impl<'a> Steps<'a> {
    #[inline]
    pub fn new() -> Self {
        Self { filled: Default::default(), actions: [const { MaybeUninit::uninit() }; SLOTS] }
    }

    #[inline(always)]
    pub fn set<T: Value + 'a>(&mut self, slot: Slot, value: Option<T>, step: impl StepFn<T>) {
        slot.step().link_texts();
        let (word, bit) = (&mut self.filled[slot as usize / BITS], 1 << (slot as usize % BITS));
        *word &= !bit;
        if let Some(value) = value {
            self.actions[slot as usize].write(Action::new(slot.step(), value, step));
            *word |= bit;
        }
    }

    /// Takes the first slot that is filled out of `slots`, with those before it.
    fn next(&self, slots: &mut Phase) -> Option<usize> {
        loop {
            let rest = self.filled.get(slots.start / BITS)? >> (slots.start % BITS);
            if rest != 0 {
                slots.start += rest.trailing_zeros() as usize;
                return slots.next();
            }
            slots.start = (slots.start | (BITS - 1)) + 1;
        }
    }

    #[inline]
    fn actions(&self, mut slots: Phase) -> impl Iterator<Item = &Action<'a>> {
        iter::from_fn(move || {
            // SAFETY: the slot is filled.
            Some(unsafe { self.actions.get(self.next(&mut slots)?)?.assume_init_ref() })
        })
    }

    #[inline]
    fn for_each_mut(&mut self, mut slots: Phase, change: impl Fn(&mut Action<'a>)) {
        while let Some(action) = self.next(&mut slots).and_then(|index| self.actions.get_mut(index))
        {
            // SAFETY: the slot is filled.
            change(unsafe { action.assume_init_mut() });
        }
    }

    /// The value of the step in `slot`.
    ///
    /// # Safety
    /// Only ever a `T` is put there.
    pub unsafe fn value<T: Value + 'a>(&self, slot: Slot) -> Option<T> {
        // SAFETY: the caller's contract, and a pair starts with its value.
        self.actions(slot.alone())
            .next()
            .map(|action| unsafe { action.storage.as_ptr().cast::<T>().read() })
    }

    /// Sets aside `size` bytes of the arena for the step in `slot`.
    #[inline]
    pub fn reserve(&mut self, slot: Slot, size: usize) {
        // Exec would refuse far less, and a step that finds too little room fails.
        let size = size.try_into().unwrap_or(u32::MAX);
        self.for_each_mut(slot.alone(), |action| action.arena_size = size);
    }

    pub fn arena_size(&self) -> usize {
        self.actions(0..SLOTS)
            .map(|action| action.arena_size as usize)
            .fold(0, usize::saturating_add)
    }

    /// # Safety
    /// As for [`Relocate::relocate`].
    pub unsafe fn relocate(&mut self, arena: &Arena<'_>) {
        // SAFETY: the caller's contract, and `Action::new` made the function for this storage.
        self.for_each_mut(0..SLOTS, |action| unsafe {
            (action.methods.relocate)(&mut action.storage, arena)
        });
    }

    /// Takes the steps of `phase`, up to the first that fails. A new process notes each in the report.
    pub fn run(&self, phase: Phase, context: &Context<'_>) -> Result<(), Error> {
        for action in self.actions(phase) {
            if context.table.is_some() && context.child.is_none() {
                context.report.begin(action.step);
            }
            // SAFETY: `Action::new` made the function for this storage.
            unsafe { (action.methods.run)(&action.storage, context) }
                .map_err(|error| error.or_at(action.step))?;
        }
        Ok(())
    }
}
