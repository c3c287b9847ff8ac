//! Every fuzz target on a few hundred mutated files, and on the files under `findings`, each of which
//! once made it fail. `scripts/fuzz` runs the same targets for longer, guided by coverage.

#[path = "../support/mod.rs"]
mod support;

mod documents;
mod judges;
mod likeness;
mod memory;
mod payloads;
mod records;
mod seeds;
mod targets;
mod yaml_parts;

use std::panic::{AssertUnwindSafe, catch_unwind};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use support::properties::check;
use support::values;
use targets::Target;

const CASES: u32 = 600;
/// How many sets of edits are tried on a finding.
const ROUNDS: u64 = 100;

#[derive(Clone, Debug)]
enum Mutation {
    Flip(u8),
    Delete(usize),
    Truncate,
    Repeat(usize, usize),
    Insert(&'static [u8]),
    Overwrite(&'static [u8]),
}

fn mutation() -> impl Strategy<Value = Mutation> {
    prop_oneof![
        2 => (0..8u8).prop_map(Mutation::Flip),
        1 => (1..12usize).prop_map(Mutation::Delete),
        1 => Just(Mutation::Truncate),
        1 => (1..12usize, select(&[1, 1, 2, 600][..])).prop_map(|(length, times)| Mutation::Repeat(length, times)),
        1 => select(seeds::TOKENS).prop_map(Mutation::Insert),
        1 => select(seeds::TOKENS).prop_map(Mutation::Overwrite),
    ]
}

fn mutated(seed: &[u8], mutations: &[(Index, Mutation)]) -> Vec<u8> {
    let mut input = seed.to_vec();
    for (place, mutation) in mutations {
        let at = place.index(input.len() + 1);
        let span = |length: usize| at..input.len().min(at.saturating_add(length));
        let (replaced, piece) = match *mutation {
            Mutation::Flip(bit) => (span(1), vec![input.get(at).unwrap_or(&0) ^ (1 << bit)]),
            Mutation::Delete(length) => (span(length), Vec::new()),
            Mutation::Truncate => (span(usize::MAX), Vec::new()),
            Mutation::Repeat(length, times) => (span(0), input[span(length)].repeat(times)),
            Mutation::Insert(token) => (span(0), token.to_vec()),
            Mutation::Overwrite(token) => (span(1), token.to_vec()),
        };
        input.splice(replaced, piece);
    }
    input
}

/// One target's failure does not hide another's.
fn for_each_target(test: impl Fn(&Target) + Sync) {
    let fails = |target: &Target| catch_unwind(AssertUnwindSafe(|| test(target))).is_err();
    let failed = support::with_daemon_stack(|| Vec::from_iter(targets::all().into_iter().filter(fails)));
    assert!(failed.is_empty(), "failed: {:?}", Vec::from_iter(failed.iter().map(|target| &target.name)));
}

#[test]
fn mutated_files_cause_no_panic_runaway_allocation_or_wrong_edit() {
    for_each_target(|target| {
        let (seeds, mut went_through) = ((target.seeds)(), 0);
        check(CASES, (0..seeds.len(), vec((any::<Index>(), mutation()), 0..4)), |(seed, mutations)| {
            went_through += u32::from(target.run(&mutated(&seeds[seed], &mutations), 0));
        });
        assert!(went_through > CASES / 50, "{}: only {went_through} inputs went through every check", target.name);
    });
}

#[test]
fn what_fuzzing_found_stays_mended() {
    for_each_target(|target| {
        for (path, finding) in seeds::files_in(&format!("fuzz/findings/{}", target.name)) {
            println!("{}", path.display());
            (0..ROUNDS).for_each(|round| _ = target.run(&finding, round));
        }
    });
}
