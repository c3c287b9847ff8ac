//! A quick check of a small container in plain JSON, which is most of the text of a large file.
//!
//! It only ever says yes. On a fault, a comment, a rare escape or spacing, or what may be a repeated key it gives
//! up, and `index` reads that container with the `Scanner`, which has the whole grammar and the
//! messages. So it needs no errors, no index and, in a window of fixed size, no bounds checks.

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::*;

/// Offsets wrap around here, which spares checking them. A container must end before this.
pub const REACH: usize = 1024;
/// How deep the container may be, itself included.
pub const LEVELS: usize = 8;
const STRIDE: usize = 16;
const MAX_KEYS: usize = 32;

#[derive(Clone, Copy)]
struct Window<'a>(&'a [u8; REACH + STRIDE]);

/// The length of the valid container that `text` starts with, if that is quick to tell.
#[inline]
pub fn container_length(text: &[u8]) -> Option<usize> {
    Window(text.first_chunk()?).container_end(0, LEVELS)
}

impl Window<'_> {
    /// Past the reach this is an earlier byte. Each entry's end is checked, so that never counts.
    #[inline(always)]
    fn byte(self, at: usize) -> u8 {
        self.0[at % REACH]
    }

    #[inline(always)]
    fn bytes<const COUNT: usize>(self, at: usize) -> [u8; COUNT] {
        self.0[at % REACH..].first_chunk().copied().unwrap_or([0; COUNT])
    }

    #[inline(always)]
    fn skip_blank(self, mut at: usize) -> usize {
        if self.byte(at) > b' ' {
            return at;
        }
        while at < REACH {
            let count = count_blanks(self.bytes(at));
            if count < STRIDE {
                return at + count;
            }
            at += STRIDE;
        }
        at
    }

    fn container_end(self, open: usize, levels: usize) -> Option<usize> {
        let is_map = self.byte(open) == b'{';
        let closer = if is_map { b'}' } else { b']' };
        let (mut keys, mut count, mut seen) = ([0; MAX_KEYS], 0, 0u64);
        let mut at = self.skip_blank(open + 1);
        if self.byte(at) == closer {
            return Some(at + 1).filter(|end| *end < REACH);
        }
        loop {
            if is_map {
                (self.byte(at) == b'"').then_some(())?;
                let end = self.plain_text_end(at + 1)?;
                let key = self.fingerprint(at + 1, end);
                let bit = 1 << (key % 64);
                (seen & bit == 0 || !keys[..count].contains(&key)).then_some(())?;
                seen |= bit;
                *keys.get_mut(count)? = key;
                count += 1;
                (self.bytes(end) == *b"\":").then_some(())?;
                at = end + 2;
                if self.byte(at) == b' ' {
                    at += 1;
                }
            }
            at = self.skip_blank(self.value_end(at, levels)?);
            match self.byte(at) {
                _ if at + 1 >= REACH => return None,
                b',' => at = self.skip_blank(at + 1),
                byte => return (byte == closer).then_some(at + 1),
            }
        }
    }

    /// The same for equal keys, and seldom for others.
    #[inline(always)]
    fn fingerprint(self, start: usize, end: usize) -> u32 {
        let (first, length) = (u64::from_le_bytes(self.bytes(start)), end - start);
        let sample = match length {
            ..8 => first & ((1 << (length * 8)) - 1),
            _ => first.wrapping_mul(length as u64 * 2 + 1) ^ u64::from_le_bytes(self.bytes(end - 8)).rotate_left(29),
        };
        (sample.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as u32
    }

    #[inline(always)]
    fn value_end(self, at: usize, levels: usize) -> Option<usize> {
        if self.byte(at) == b'"' {
            return self.string_end(at + 1);
        }
        match self.byte(at) {
            b'{' | b'[' if levels > 1 => self.container_end(at, levels - 1),
            b't' => (self.bytes(at) == *b"true").then_some(at + 4),
            b'f' => (self.bytes(at) == *b"false").then_some(at + 5),
            b'n' => (self.bytes(at) == *b"null").then_some(at + 4),
            first => self.number_end(at + usize::from(first == b'-')),
        }
    }

    #[inline(always)]
    fn string_end(self, mut at: usize) -> Option<usize> {
        loop {
            at = self.plain_text_end(at)?;
            match self.bytes(at) {
                [b'"', _] => return Some(at + 1),
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't'] => at += 2,
                _ => return None,
            }
        }
    }

    /// The first quote, backslash or control character from `at` on.
    #[inline(always)]
    fn plain_text_end(self, mut at: usize) -> Option<usize> {
        while at < REACH {
            let count = count_plain(self.bytes(at));
            if count < STRIDE {
                return Some(at + count);
            }
            at += STRIDE;
        }
        None
    }

    #[inline(always)]
    fn number_end(self, at: usize) -> Option<usize> {
        let mut at = if self.byte(at) == b'0' { at + 1 } else { self.digits_end(at)? };
        if self.byte(at) == b'.' {
            at = self.digits_end(at + 1)?;
        }
        if matches!(self.byte(at), b'e' | b'E') {
            at = self.digits_end(at + 1 + usize::from(matches!(self.byte(at + 1), b'+' | b'-')))?;
        }
        Some(at)
    }

    #[inline(always)]
    fn digits_end(self, start: usize) -> Option<usize> {
        let mut at = start;
        while self.byte(at).is_ascii_digit() {
            at += 1;
        }
        (at > start).then_some(at)
    }
}

/// How many bytes come before a quote, a backslash or a control character.
#[inline(always)]
fn count_plain(bytes: [u8; STRIDE]) -> usize {
    #[cfg(not(target_arch = "x86_64"))]
    return super::scan::plain_text_end(&bytes, 0);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE2, and the load reads the 16 bytes of the array.
    unsafe {
        let bytes = _mm_loadu_si128(bytes.as_ptr().cast());
        let control = _mm_cmpeq_epi8(_mm_min_epu8(bytes, const { all(0x1F) }), bytes);
        let marks =
            _mm_or_si128(_mm_cmpeq_epi8(bytes, const { all(b'"') }), _mm_cmpeq_epi8(bytes, const { all(b'\\') }));
        (_mm_movemask_epi8(_mm_or_si128(marks, control)) | 1 << STRIDE).trailing_zeros() as usize
    }
}

/// How many bytes of whitespace come first.
#[inline(always)]
fn count_blanks(bytes: [u8; STRIDE]) -> usize {
    #[cfg(not(target_arch = "x86_64"))]
    return bytes.iter().take_while(|byte| matches!(byte, b' ' | b'\t' | b'\n' | b'\r')).count();
    #[cfg(target_arch = "x86_64")]
    // SAFETY: as in `count_plain`.
    unsafe {
        let bytes = _mm_loadu_si128(bytes.as_ptr().cast());
        let gaps =
            _mm_or_si128(_mm_cmpeq_epi8(bytes, const { all(b' ') }), _mm_cmpeq_epi8(bytes, const { all(b'\t') }));
        let ends =
            _mm_or_si128(_mm_cmpeq_epi8(bytes, const { all(b'\n') }), _mm_cmpeq_epi8(bytes, const { all(b'\r') }));
        _mm_movemask_epi8(_mm_or_si128(gaps, ends)).trailing_ones() as usize
    }
}

#[cfg(target_arch = "x86_64")]
const fn all(byte: u8) -> __m128i {
    // SAFETY: both types are 16 bytes of any value.
    unsafe { std::mem::transmute([byte; STRIDE]) }
}
