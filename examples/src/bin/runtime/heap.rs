//! A heap of list cells for each worker. The collector may look at it after any instruction.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicUsize};
use core::{iter, ptr};

use bareclone::thread::Threads;

pub const WORKERS: usize = 4;
const CAPACITY: usize = 400;

pub type List = Option<&'static Object>;

pub struct Object {
    /// 0 if the object is free.
    value: AtomicUsize,
    rest: AtomicUsize,
    is_marked: AtomicBool,
}

static OBJECTS: [Object; WORKERS * CAPACITY] = [const {
    Object {
        value: AtomicUsize::new(0),
        rest: AtomicUsize::new(0),
        is_marked: AtomicBool::new(false),
    }
}; WORKERS * CAPACITY];
static NEXT_HEAP: AtomicUsize = AtomicUsize::new(0);

struct Heap {
    objects: &'static [Object],
    /// A root, since the optimiser may keep only the index of an object that it is filling. A thread's variables
    /// are at the top of its stack, so the scan finds it.
    newest: AtomicUsize,
}

bareclone::thread_local! {
    static HEAP: Heap = Heap {
        objects: &OBJECTS[NEXT_HEAP.fetch_add(CAPACITY, SeqCst)..][..CAPACITY],
        newest: AtomicUsize::new(0),
    };
}

impl Drop for Heap {
    fn drop(&mut self) {
        self.objects.iter().for_each(|object| object.value.store(0, SeqCst));
    }
}

/// A list of `value`, which is not 0, and then `rest`. If the heap is full, this waits for the collector.
pub fn push(threads: Threads, value: usize, rest: List) -> List {
    HEAP.with(threads, |heap| {
        let object = loop {
            match heap.objects.iter().find(|object| object.value.load(SeqCst) == 0) {
                Some(object) => break object,
                None => crate::pause(),
            }
        };
        heap.newest.store(address(object), SeqCst);
        object.rest.store(rest.map_or(0, address), SeqCst);
        object.value.store(value, SeqCst);
        Some(object)
    })
}

pub fn values(list: List) -> impl Iterator<Item = usize> {
    objects(list).map(|object| object.value.load(SeqCst))
}

/// Keeps what `word` leads to, if it happens to point into an object.
pub fn mark(word: usize) {
    for object in objects(containing(word)) {
        if object.is_marked.swap(true, SeqCst) {
            break;
        }
    }
}

/// Frees the objects that are not marked, and counts them.
pub fn sweep() -> usize {
    let unmarked = OBJECTS.iter().filter(|object| !object.is_marked.swap(false, SeqCst));
    let free = |object: &&Object| {
        object.rest.store(0, SeqCst);
        object.value.swap(0, SeqCst) != 0
    };
    unmarked.filter(free).count()
}

pub fn in_use() -> usize {
    OBJECTS.iter().filter(|object| object.value.load(SeqCst) != 0).count()
}

fn objects(list: List) -> impl Iterator<Item = &'static Object> {
    iter::successors(list, |object| containing(object.rest.load(SeqCst)))
}

fn containing(word: usize) -> List {
    OBJECTS.get(word.wrapping_sub(address(&OBJECTS[0])) / size_of::<Object>())
}

fn address(object: &Object) -> usize {
    ptr::from_ref(object) as usize
}
