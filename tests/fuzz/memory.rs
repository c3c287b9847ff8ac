//! An allocator that counts, so that a small input which asks for much memory is a failure.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

/// Past this the allocator fails, which aborts, rather than exhaust the machine.
const CEILING: isize = 2 << 30;

thread_local! {
    /// What this thread has taken and not given back, and the most that it has been.
    static TAKEN: Cell<(isize, isize)> = const { Cell::new((0, 0)) };
}

struct Counting;

// SAFETY: every block comes from `System` and goes back to it with the same layout.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (now, peak) = TAKEN.get();
        let now = now.saturating_add_unsigned(layout.size());
        if now > CEILING {
            return std::ptr::null_mut();
        }
        TAKEN.set((now, peak.max(now)));
        // SAFETY: our caller's promises about `layout` are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let (now, peak) = TAKEN.get();
        TAKEN.set((now.saturating_sub_unsigned(layout.size()), peak));
        // SAFETY: `alloc` above got this block from `System` with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// What `work` gives, and the most bytes that it held at once.
pub fn peak_of<T>(work: impl FnOnce() -> T) -> (T, usize) {
    TAKEN.set((0, 0));
    (work(), TAKEN.get().1.unsigned_abs())
}
