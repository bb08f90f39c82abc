//! A step of a spawn together with the value that its setter was given.

use core::marker::PhantomData;
use core::mem::MaybeUninit;

use super::context::{Context, Relocate, Room};
use crate::error::Error;

/// Room for a slice, or for two numbers.
type Storage = MaybeUninit<[u64; 2]>;

/// Like a boxed closure, but stored in place, since there is no allocator.
#[derive(Clone, Copy)]
pub(super) struct Action<'a> {
    /// The `(T, F)` that `new` was given.
    storage: Storage,
    methods: &'static Methods,
    /// The bytes that the step takes from the context's room.
    pub(super) room_size: usize,
    borrows: PhantomData<&'a ()>,
}

struct Methods {
    run: unsafe fn(&Storage, &Context<'_>) -> Result<(), Error>,
    relocate: unsafe fn(&mut Storage, &Room),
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
    pub(super) fn new<T: Value + 'a, F: StepFn<T>>(value: T, step: F) -> Self {
        const {
            assert!(size_of::<(T, F)>() <= size_of::<Storage>());
            assert!(align_of::<(T, F)>() <= align_of::<Storage>());
        }
        let mut storage = Storage::uninit();
        // SAFETY: the pair fits, as checked above.
        unsafe { storage.as_mut_ptr().cast::<(T, F)>().write((value, step)) };
        // These two are only ever given the storage that was filled above.
        let methods = &Methods {
            run: |storage, context| {
                // SAFETY: as above.
                let (value, step) = unsafe { storage.as_ptr().cast::<(T, F)>().read() };
                step(value, context)
            },
            // SAFETY: as above, and the contract of `Action::relocate`.
            relocate: |storage, room| unsafe {
                (*storage.as_mut_ptr().cast::<(T, F)>()).0.relocate(room)
            },
        };
        Self { storage, methods, room_size: 0, borrows: PhantomData }
    }

    #[inline]
    pub(super) fn run(&self, context: &Context<'_>) -> Result<(), Error> {
        // SAFETY: `new` made the function for this storage.
        unsafe { (self.methods.run)(&self.storage, context) }
    }

    /// # Safety
    /// As for [`Relocate::relocate`].
    pub(super) unsafe fn relocate(&mut self, room: &Room) {
        // SAFETY: the caller's contract, and `new` made the function for this storage.
        unsafe { (self.methods.relocate)(&mut self.storage, room) }
    }
}
