//! Freeing memory: large values out of their callers' way, and unused pages back to the system.

use std::sync::LazyLock;

use crate::workers::Workers;

/// From this size on, freeing a version of a file takes longer than handing it to `drop_later`.
pub const LARGE_BYTES: u64 = 1 << 20;

/// Drops something on another thread, so that no caller waits for it to be freed.
pub fn drop_later(large: impl Send + 'static) {
    static SWEEPERS: LazyLock<Workers> = LazyLock::new(Workers::default);
    SWEEPERS.run(move || drop(large));
}

/// The capacity for the next version of something of `size`. Versions that differ a little get the same, so
/// each fits where an earlier one was freed. Exact sizes make the heap grow with every version that does.
pub(crate) fn reusable_capacity(size: usize) -> usize {
    size.next_multiple_of((size.next_power_of_two() / 64).max(1))
}

/// An empty buffer for `size` bytes. A large one is asked to have huge pages, which halves the time
/// that reading a file into it takes.
pub(crate) fn buffer_for(size: usize) -> Vec<u8> {
    const HUGE_PAGE_BYTES: usize = 2 << 20;
    let mut buffer = Vec::<u8>::with_capacity(size);
    let skipped = buffer.as_ptr().align_offset(HUGE_PAGE_BYTES);
    if let Some(room) = buffer.spare_capacity_mut().get_mut(skipped..).filter(|room| room.len() >= HUGE_PAGE_BYTES) {
        let length = room.len() - room.len() % HUGE_PAGE_BYTES;
        // SAFETY: the range is within the buffer, and this advice changes no content.
        unsafe { libc::madvise(room.as_mut_ptr().cast(), length, libc::MADV_HUGEPAGE) };
    }
    buffer
}

/// By default glibc gives each thread a heap of its own, which keeps what that thread once needed.
/// Call this before any thread is started.
pub fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only sets a bound of the allocator's, and no other thread is allocating.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

/// glibc keeps freed pages unless they are at the heap's end.
pub fn give_back_free_pages() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes the allocator's lock, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
