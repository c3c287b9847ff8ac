//! The list of fuzz targets. A format that is in the registry and has no line here is a target too,
//! and is held to storing the text of what it is given.

use fastrand::Rng;
use persistfs::format::{Codec, registry};

use crate::documents::{Subject, has_no_sharing};
use crate::likeness::{as_plain_xml, as_repeated_keys, as_text, exactly};
use crate::values::Kinds;
use crate::yaml_parts::YamlInParts;
use crate::{judges, memory, payloads, records, seeds};

/// Inputs are a few kilobytes, and a decompressor may take this much before it measures.
const MEMORY_LIMIT: usize = 64 << 20;
/// For inputs that can rightly ask for more: compressed data, and the journal, whose decoder reserves
/// what a record with a good checksum claims.
const HIGH_MEMORY_LIMIT: usize = 1200 << 20;

const NO_CLASSES: Kinds = Kinds { classes: false, ..Kinds::ALL };
const PACKED: Kinds = Kinds { odd_numbers: false, datetime: false, ..NO_CLASSES };

pub fn all() -> Vec<Target> {
    let yaml =
        || Subject { may_share: |file| file.contains(&b'*'), ..typed("yaml", Kinds { datetime: false, ..NO_CLASSES }) };
    let mut targets = Vec::from([
        format(Subject { judge: judges::json, ..typed("json", Kinds::JSON) }),
        format(yaml()),
        format(Subject { codec: Codec::plain(&YamlInParts), judge: judges::yaml_as_a_whole, ..yaml() }),
        format(Subject { judge: judges::toml, ..typed("toml", NO_CLASSES) }),
        format(typed("json5", Kinds::JSON)),
        format(typed("strict-json", Kinds::JSON)),
        format(typed("bin", Kinds::ALL)),
        format(typed("msgpack", PACKED)),
        format(typed("cbor", PACKED)),
        format(Subject { reads_as: as_plain_xml, ..untyped("xml") }),
        format(Subject { may_share: |_| true, ..untyped("dumper") }),
        format(Subject { may_share: |_| true, ..untyped("storable") }),
        format(Subject { may_share: |_| true, ..untyped("serializer") }),
        format(Subject { may_share: |file| file.to_ascii_lowercase().contains(&b'r'), ..untyped("phpser") }),
        format(typed("json.gz", Kinds::JSON)).with_high_memory_limit(),
        format(typed("json.zst", Kinds::JSON)).with_high_memory_limit(),
        other("journal", "samples/journal/v1/journal", records::journal).with_high_memory_limit(),
        other("position", "samples/logs/v1.log.pos", records::position),
        Target { seeds: Box::new(payloads::ppmd_seeds), ..other("ppmd", "", payloads::ppmd) }.with_high_memory_limit(),
    ]);
    targets.extend(payloads::SEEDS.iter().map(|&(name, serializer, seeds)| payload(name, serializer, seeds)));
    let dialects = registry::CONFIG_FORMATS.iter().filter(|one| matches!(one.family(), "ini" | "env" | "properties"));
    targets.extend(dialects.map(|one| format(Subject { reads_as: as_repeated_keys, ..untyped(one.name()) })));
    let unlisted = registry::all().filter(|format| targets.iter().all(|target| target.name != format.name()));
    targets.extend(Vec::from_iter(unlisted.map(|unlisted| format(untyped(unlisted.name())))));
    targets
}

/// Panics at a fault, and says whether the input was valid enough to go through every check.
type Check = dyn Fn(&[u8], &mut Rng) -> bool + Send + Sync;

pub struct Target {
    pub name: String,
    pub seeds: Box<dyn Fn() -> Vec<Vec<u8>> + Send + Sync>,
    check: Box<Check>,
    memory_limit: usize,
}

impl Target {
    /// The edits that are tried follow from `input` and `round`, so a file alone repeats a failure.
    pub fn run(&self, input: &[u8], round: u64) -> bool {
        let mut rng = Rng::with_seed(xxhash_rust::xxh3::xxh3_64_with_seed(input, round));
        let (went_through, taken) = memory::peak_of(|| (self.check)(input, &mut rng));
        assert!(taken <= self.memory_limit, "{} bytes of input took {taken} bytes of memory", input.len());
        went_through
    }

    fn with_high_memory_limit(self) -> Self {
        Self { memory_limit: HIGH_MEMORY_LIMIT, ..self }
    }
}

/// A format that stores values of these kinds exactly.
fn typed(name: &str, kinds: Kinds) -> Subject {
    let codec = Codec::parse(name).unwrap();
    Subject { codec, kinds, reads_as: exactly, may_share: has_no_sharing, judge: |_, _| {} }
}

fn untyped(name: &str) -> Subject {
    Subject { reads_as: as_text, ..typed(name, Kinds::ALL) }
}

fn format(subject: Subject) -> Target {
    let codec = subject.codec.clone();
    Target {
        name: codec.to_string(),
        seeds: Box::new(move || seeds::documents(&codec)),
        check: Box::new(move |input, rng| subject.check(input, rng)),
        memory_limit: MEMORY_LIMIT,
    }
}

fn payload(name: &str, serializer: &'static str, seeds: &'static [&[u8]]) -> Target {
    let subject = Subject { may_share: |_| true, ..untyped("serializer") };
    Target {
        name: name.to_owned(),
        seeds: Box::new(|| seeds.iter().map(|seed| seed.to_vec()).collect()),
        check: Box::new(move |input, rng| subject.check(&payloads::sealed(serializer, input), rng)),
        memory_limit: MEMORY_LIMIT,
    }
}

fn other(name: &str, samples: &'static str, check: fn(&[u8], &mut Rng) -> bool) -> Target {
    let seeds = Box::new(|| seeds::contents_of(samples));
    Target { name: name.to_owned(), seeds, check: Box::new(check), memory_limit: MEMORY_LIMIT }
}
