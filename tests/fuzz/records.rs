//! The files that persistfs keeps for itself: journals, and the positions of logs' clients.

use fastrand::Rng;
use persistfs::hash::replay_journal;
use persistfs::logs::local::Record;

use crate::documents::keyring;

const JOURNAL_HEADER_BYTES: usize = 8;

/// Gives each record its right checksum, which a mutation would otherwise never get past.
fn with_checksums(journal: &[u8]) -> Vec<u8> {
    let mut journal = journal.to_vec();
    let mut rest = journal.get_mut(JOURNAL_HEADER_BYTES..).unwrap_or_default();
    while let Some((frame, after)) = rest.split_first_chunk_mut::<8>() {
        let length = after.len().min(u32::from_le_bytes(*frame.first_chunk().unwrap()) as usize);
        let (payload, after) = after.split_at_mut(length);
        frame[..4].copy_from_slice(&(length as u32).to_le_bytes());
        frame[4..].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
        rest = after;
    }
    journal
}

pub fn journal(input: &[u8], rng: &mut Rng) -> bool {
    let _ = replay_journal(input, &keyring());
    let journal = with_checksums(input);
    let Ok((codec, replayed)) = replay_journal(&journal, &keyring()) else { return false };
    let reopened = codec.open(replayed.bytes().clone(), &keyring()).expect("a replayed file opens");
    assert_eq!(reopened.value(), replayed.value());

    // A record that a crash cut short is no record.
    let torn = [&journal[..], &200_u32.to_le_bytes(), &vec![rng.u8(..); rng.usize(..200)]].concat();
    let (_, after_crash) = replay_journal(&torn, &keyring()).expect("a torn record spoils no other");
    assert_eq!(after_crash.value(), replayed.value());
    true
}

pub fn position(input: &[u8], rng: &mut Rng) -> bool {
    let Ok(records) = Record::parse_all(input) else { return false };
    let now = rng.i64(0..) >> rng.u32(..64);
    let rewritten = records[0].clone().render_over(&records, now);
    let reread = Record::parse_all(&rewritten).expect("a rewritten position file is read");
    assert!(reread[0].is_same_place(&records[0]), "{:?}\nbecame {:?}", records[0], reread[0]);
    assert_eq!((reread[0].commit_time, &reread[0].log_file), (Some(now), &records[0].log_file));
    assert!((2..=3).contains(&reread.len()), "{} records", reread.len());
    assert!(reread[1..].iter().all(|kept| records.iter().any(|earlier| earlier.is_same_place(kept))));
    true
}
