//! The benchmark that `scripts/bench` runs. Each part prints rows that set persistfs against a peer
//! measured in turns with it, so that the ratio holds even where the times drift.

#[path = "../support/etcd.rs"]
mod cluster;
#[path = "../support/nats.rs"]
mod servers;
#[path = "../support/mod.rs"]
mod support;

mod busy;
mod commands;
mod documents;
mod etcd;
mod growth;
mod kept_as;
mod large;
mod logs;
mod measure;
mod nats;
mod small;
mod writers;

const PARTS: [(&str, fn()); 18] = [
    ("keys", small::key_reads),
    ("find", small::find),
    ("writes", small::key_writes),
    ("busy", busy::keys),
    ("writers", writers::synced_writes),
    ("large", large::one_key),
    ("commands", commands::get_and_set),
    ("views", large::views),
    ("logs", logs::reading),
    ("appends", writers::log_appends),
    ("store", small::many_files),
    ("listing", small::long_listing),
    ("etcd", etcd::commits),
    ("nats", nats::logs),
    ("yaml", kept_as::yaml),
    ("toml", kept_as::toml),
    ("xml", kept_as::xml),
    ("growth", growth::tenfold),
];

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    if let Some(unknown) = wanted.iter().find(|name| PARTS.iter().all(|(known, _)| known != name)) {
        eprintln!("{unknown} is not a part; the parts are {}", PARTS.map(|(name, _)| name).join(", "));
        std::process::exit(2);
    }
    let is_busy = std::env::args().any(|argument| argument == "--busy");
    measure::print_heading();
    for (name, part) in PARTS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            if is_busy { busy::with_every_core_busy(part) } else { part() }
        }
    }
}
