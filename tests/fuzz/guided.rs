//! The program behind `scripts/fuzz`: libFuzzer on the target that `FUZZ_TARGET` names. It first puts
//! the target's seeds and a dictionary into the folder `FUZZ_FOLDER`. With no target, it lists them.
#![no_main]

#[allow(dead_code)]
#[path = "../support/values.rs"]
mod values;

mod documents;
mod judges;
mod likeness;
mod memory;
mod payloads;
mod records;
mod seeds;
mod targets;
mod yaml_parts;

use std::path::PathBuf;
use std::sync::LazyLock;
use std::{env, fs, process};

use targets::Target;

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let (all, name) = (targets::all(), env::var("FUZZ_TARGET").ok());
    let names = Vec::from_iter(all.iter().map(|target| target.name.clone())).join(" ");
    let Some(name) = name else {
        println!("{names}");
        process::exit(0);
    };
    all.into_iter().find(|target| target.name == name).unwrap_or_else(|| {
        eprintln!("{name} is not a target; the targets are {names}");
        process::exit(2);
    })
});

fn prepare(target: &Target) {
    let Some(folder) = env::var_os("FUZZ_FOLDER").map(PathBuf::from) else { return };
    fs::create_dir_all(folder.join("corpus")).unwrap();
    let findings = seeds::contents_of(&format!("fuzz/findings/{}", target.name));
    for (number, seed) in (target.seeds)().iter().chain(&findings).enumerate() {
        fs::write(folder.join(format!("corpus/seed-{number}")), seed).unwrap();
    }
    let entry =
        |token: &&[u8]| format!("\"{}\"\n", String::from_iter(token.iter().map(|byte| format!("\\x{byte:02x}"))));
    fs::write(folder.join("dictionary"), String::from_iter(seeds::TOKENS.iter().map(entry))).unwrap();
}

libfuzzer_sys::fuzz_target!(init: prepare(&TARGET), |input: &[u8]| {
    TARGET.run(input, 0);
});
