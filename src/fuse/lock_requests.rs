//! A request about locks in `Vfs`'s terms.

use fuser::{LockOwner, Request};

use crate::vfs::{Lock, LockMode};

/// In `fuse_lk_in`, which follows the request's header.
const OWNER_AT: usize = 8;
const FLAGS_AT: usize = 40;
const LOCK_BYTES: usize = 48;
const FUSE_LK_FLOCK: u32 = 1;

pub fn lock_of(request: &Request, owner: LockOwner, range: (u64, u64), kind: i32, pid: u32) -> Lock {
    let mode = match kind {
        libc::F_RDLCK => LockMode::Shared,
        libc::F_WRLCK => LockMode::Exclusive,
        _ => LockMode::Unlocked,
    };
    let is_flock = range == Lock::WHOLE && has_flock_flag(request, owner).unwrap_or(true);
    Lock { owner: owner.0, mode, range, is_flock, pid }
}

pub fn kind_of(mode: LockMode) -> i32 {
    match mode {
        LockMode::Shared => libc::F_RDLCK,
        LockMode::Exclusive => libc::F_WRLCK,
        LockMode::Unlocked => libc::F_UNLCK,
    }
}

/// In the store, `flock` and `fcntl` locks do not exclude each other, so we must take the same sort.
/// fuser 0.19 does not pass on which it is, but a `Request` is the header in its receive buffer. The
/// kernel copies what follows for us, and the owner in it proves that it is this request's body.
fn has_flock_flag(request: &Request, owner: LockOwner) -> Option<bool> {
    let mut body = [0u8; LOCK_BYTES];
    let address = std::ptr::from_ref(request).addr() + size_of::<Request>();
    let local = libc::iovec { iov_base: body.as_mut_ptr().cast(), iov_len: LOCK_BYTES };
    let remote = libc::iovec { iov_base: std::ptr::without_provenance_mut(address), iov_len: LOCK_BYTES };
    // SAFETY: `local` is our own buffer of that length. `remote` is only read, by the kernel, which checks it.
    let count = unsafe { libc::process_vm_readv(libc::getpid(), &raw const local, 1, &raw const remote, 1, 0) };
    let is_body = count == LOCK_BYTES as isize && body[OWNER_AT..].starts_with(&owner.0.to_ne_bytes());
    Some(u32::from_ne_bytes(*body[FLAGS_AT..].first_chunk().filter(|_| is_body)?) & FUSE_LK_FLOCK != 0)
}
