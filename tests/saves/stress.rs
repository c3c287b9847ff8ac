//! All ways of writing against all ways of reading. Every value seen is one that somebody wrote whole.

use std::time::Duration;

use crate::stage::{Setting, Stage};

fn setting_of(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

fn stress(setting: Setting) {
    let (seed, seconds) = (setting_of("SOAK_SEED", 1), setting_of("SOAK_STRESS_SECONDS", 1));
    for mode in ["auto", "close", "manual"] {
        let files = [("app.json", r#"{"k":"a\nend a 1"}"#)];
        let stage = Stage::lasting(
            Duration::from_secs(seconds),
            setting,
            &files,
            &["--commit", mode, "--lock-timeout", "100s"],
        );
        std::fs::write(stage.root.join("stress.py"), include_str!("stress.py")).unwrap();
        let kills = if setting.shows_deaths() { "kills" } else { "none" };
        let keys = stage.run(&format!("python3 ../stress.py {seed} {seconds} {kills}; sync $M/app; ls $M/app"));
        assert_eq!(keys, "k\n", "{mode}");
        let errors = stage.errors();
        assert!(errors.lines().all(|line| line.contains("its writer was killed")), "{mode}: {errors}");
        assert_eq!(stage.read("app.json"), stage.stored("app.json"));
    }
}

#[test]
fn as_root() {
    stress(Setting::Plain);
}

#[test]
fn as_another_user() {
    stress(Setting::OtherUser);
}

#[test]
fn from_outside_the_pid_namespace() {
    stress(Setting::Container);
}
