//! `--schema`: every route to a hash is guarded, and a file that is invalid already can be repaired.

use crate::site::{APP, Site, Store};
use crate::support::mount::Mount;

on_both_stores!(
    every_route_is_guarded,
    manual_mode_checks_at_fsync,
    an_invalid_file_may_get_no_new_violation,
    the_schema_gives_a_key_its_type,
    in_a_format_without_types_text_counts_as_what_it_spells
);

const SCHEMA: &str = "
required: [port, db]
additionalProperties: false
properties:
  port: {type: integer, maximum: 65535}
  name: {type: string}
  zip: {type: string, pattern: '^[0-9]{5}$'}
  ratio: {type: number}
  level: {enum: ['1', '2']}
  limit: {oneOf: [{type: string}, {type: integer, maximum: 9}]}
  hosts: {type: array, minItems: 2, items: {type: string}}
  ports: {type: array, items: {type: integer}}
  db: {$ref: '#/$defs/db'}
$defs:
  db:
    required: [host]
    dependentRequired: {user: [password]}
    properties: {pool: {type: integer, minimum: 1}}
";

fn guarded(store: Store, schema: &str, files: &[(&str, &str)], flags: &[&str]) -> Site {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, schema).unwrap();
    store.mount(files, &[flags, &["--schema", &format!("app*={}", file.path().display())]].concat())
}

#[track_caller]
fn refuses(mount: &Mount, script: &str, reason: &[&str]) {
    let said = mount.sh_fails(script);
    // mv has words of its own for EINVAL.
    assert!(said.contains("Invalid argument") || said.contains("subdirectory of itself"), "{script}\n{said}");
    let errors = mount.errors();
    let last = errors.lines().last().unwrap_or_default();
    assert!(reason.iter().all(|words| last.contains(words)), "{script}\n{last}");
}

fn every_route_is_guarded(store: Store) {
    let files = [("app.yaml", APP), ("free.json", r#"{"port": 70000}"#), ("other.json", "{}")];
    let site = guarded(store, SCHEMA, &files, &[]);
    let too_large = ["key port: ", "\"maximum\"", "65535"];
    for (script, reason) in [
        ("/bin/echo 70000 > mnt/app/port", &too_large[..]),
        ("/bin/echo 1e999999999 > mnt/app/port", &too_large),
        ("sed -i s/8080/70000/ mnt/app.yaml", &too_large),
        ("jq '.port = 70000' mnt/app.json > new; cp new mnt/app.json", &too_large),
        ("mv mnt/free/port mnt/app/port", &too_large),
        ("/bin/echo pool = 0 >> mnt/app.toml.new; cp mnt/app.toml.new mnt/app/db.toml", &["key db", "and 1 more"]),
        ("/bin/echo 1 > mnt/app/prot", &["\"additionalProperties\"", "\"prot\" is not allowed"]),
        ("mkdir mnt/app/name2", &["\"name2\" is not allowed"]),
        ("rm mnt/app/db/host", &["key db: ", "\"required\"", "\"host\" is missing"]),
        ("mv mnt/app/port mnt/app/ratio", &["\"port\" is missing"]),
        ("setfattr -n user.type -v string mnt/app/port", &["key port: ", "\"type\""]),
        ("mv mnt/app/port mnt/other/port", &["\"port\" is missing"]),
        ("mv mnt/app/db mnt/db", &["\"db\" is missing"]),
        ("cp mnt/free.json mnt/next.tmp; mv mnt/next.tmp mnt/app2.json", &["app2.json", "\"db\" is missing"]),
        ("mkdir mnt/app2", &["app2.json", "is missing"]),
        ("cp mnt/free.json mnt/app3.json", &["app3.json", "\"db\" is missing"]),
        ("mv mnt/free mnt/app4", &["app4.json", "\"db\" is missing"]),
    ] {
        refuses(&site, script, reason);
    }
    assert_eq!((site.changes("app.yaml"), site.changes("free.json"), site.changes("other.json")), (0, 0, 0));
    assert!(!site.files().contains("app2") && !site.errors().contains("70000"));
    assert_eq!(site.sh("echo 443 > mnt/app/port; cp mnt/app.yaml mnt/app5.yaml; cat mnt/app5/port"), "443\n");
}

fn manual_mode_checks_at_fsync(store: Store) {
    let site = guarded(store, SCHEMA, &[("app.yaml", APP)], &["--commit", "manual"]);
    site.sh("/bin/echo admin > mnt/app/db/user; /bin/echo 70000 > mnt/app/port");
    refuses(&site, "sync mnt/app", &["and 1 more"]);
    site.sh("/bin/echo 81 > mnt/app/port");
    refuses(&site, "sync mnt/app", &["key db: ", "\"dependentRequired\"", "\"password\" is missing"]);
    assert_eq!(site.stored("app.yaml"), APP);
    site.sh("/bin/echo secret > mnt/app/db/password; sync mnt/app; persistfs status mnt > /dev/null");
    assert_eq!(site.changes("app.yaml"), 1);
}

fn an_invalid_file_may_get_no_new_violation(store: Store) {
    let invalid = r#"{"port": 70000, "old": 1, "older": 2, "hosts": ["a", "b", 3, "d"]}"#;
    let site = guarded(store, SCHEMA, &[("app.json", invalid)], &[]);
    let present = || site.sh("persistfs status --json mnt | jq -r '.hashes[].violations[]' | cut -d'\"' -f1,2 | sort");
    let listed = [
        "app.json: breaks the rule \"additionalProperties\n".repeat(2),
        "app.json: breaks the rule \"required\n".into(),
        "app.json: key hosts/2: breaks the rule \"type\n".into(),
        "app.json: key port: breaks the rule \"maximum\n".into(),
    ];
    assert_eq!(present(), listed.concat());
    assert!(site.sh("persistfs status mnt").contains("BREAKS ITS SCHEMA\napp.json: "));
    site.sh("/bin/echo web > mnt/app/name; rm mnt/app/old mnt/app/hosts/0");
    refuses(&site, "/bin/echo 80000 > mnt/app/port", &["key port: "]);
    refuses(&site, "/bin/echo 1 > mnt/app/new", &["\"new\" is not allowed"]);
    refuses(
        &site,
        "setfattr -n user.type -v integer mnt/app/hosts/2; echo 3 > mnt/app/hosts/3
        setfattr -n user.type -v integer mnt/app/hosts/3",
        &["key hosts/3: "],
    );
    site.sh(r#"jq '.hosts = ["new"] + .hosts' mnt/app.json > new; cp new mnt/app.json; /bin/echo 80 > mnt/app/port"#);
    refuses(&site, "/bin/echo 70000 > mnt/app/port", &["key port: "]);
    assert_eq!(site.json("app"), r#"{"port":80,"older":2,"hosts":["new","b",3,"3"],"name":"web"}"#);
    site.sh(
        r#"/bin/echo 3 > mnt/app/hosts/2; jq 'del(.older) | .db.host = "h"' mnt/app.json > new; cp new mnt/app.json"#,
    );
    assert_eq!(present(), "");
}

fn the_schema_gives_a_key_its_type(store: Store) {
    for mode in ["auto", "manual"] {
        let site =
            guarded(store, SCHEMA, &[("app.json", r#"{"port": "80", "db": {"host": "h"}}"#)], &["--commit", mode]);
        site.sh("cd mnt/app; echo 12345 > zip; echo 1.10 > ratio; echo 2 > level; echo 7 > limit; touch name
            mkdir ports; echo 443 > ports/0; echo 81 > port; echo 5 > db/free; sync .");
        let typed = r#""zip":"12345","ratio":1.10,"level":"2","limit":7,"name":"","ports":[443]"#;
        assert_eq!(site.json("app"), format!(r#"{{"port":81,"db":{{"host":"h","free":5}},{typed}}}"#));
        site.sh(r#"jq '.hosts = ["a", "b"]' mnt/app.json > new; cp new mnt/app.json; /bin/echo 7 > mnt/app/hosts/+"#);
        assert_eq!(site.json("app/hosts"), r#"["a","b","7"]"#);
        // A number that is too large does not get in as a string.
        refuses(&site, "/bin/echo 10 > mnt/app/limit; sync mnt/app", &["key limit: ", "\"maximum\""]);
        site.sh("persistfs rollback mnt/app");
        refuses(&site, "rm mnt/app/zip; /bin/echo 123 > mnt/app/zip; sync mnt/app", &["key zip: ", "\"pattern\""]);
    }
}

fn in_a_format_without_types_text_counts_as_what_it_spells(store: Store) {
    let keys =
        "{port: {type: integer, maximum: 65535}, pool: {minimum: 1}, ratio: {type: number}, tls: {type: boolean},
        zip: {type: string, pattern: '^[0-9]{5}$'}, size: {oneOf: [{const: auto}, {type: integer, maximum: 9}]}}";
    let schema = format!("properties: &keys {keys}\nadditionalProperties: {{properties: *keys}}");
    let denter = format!("^Data::Denter|||hex|^{}\n", hex::encode("%\n    port => 80\n    tls => 1\n"));
    let files = [
        ("app1.env", "port=80\ntls=on\n", "app1"),
        ("app2.ini", "[s]\nport = 80\ntls = Yes\n", "app2/s"),
        ("app3.properties", "port=80\n", "app3.properties.keys"),
        ("app4.xml", "<c><port>80</port><tls>true</tls></c>", "app4/c"),
        ("app5.dumper", "$VAR1 = {'port' => '80', 'tls' => 1, 'zip' => 54321};\n", "app5"),
        ("app6.serializer", &denter, "app6"),
    ];
    let mut stored = Vec::from(files.map(|(file, text, _)| (file, text)));
    stored.push(("app7.properties", "port=http\n"));
    let site = guarded(store, &schema, &stored, &[]);
    let present = || site.sh("persistfs status --json mnt | jq -r '.hashes[].violations[]' | cut -d'\"' -f1,2");
    assert_eq!(present(), "app7.properties: key port: breaks the rule \"type\n");
    for (.., directory) in files {
        let write = |key: &str, text: &str| format!("/bin/echo {text} > mnt/{directory}/{key}");
        let good = [("port", "81"), ("pool", "2"), ("ratio", "0.5"), ("tls", "false"), ("zip", "12345"), ("size", "1")];
        site.sh(&good.map(|(key, text)| write(key, text)).join("; "));
        for (key, text, rule) in [
            ("port", "70000", "maximum"),
            ("port", "1.5", "type"),
            ("port", "http", "type"),
            ("pool", "0", "minimum"),
            ("tls", "2", "type"),
            ("zip", "123", "pattern"),
            ("size", "10", "maximum"),
        ] {
            refuses(&site, &write(key, text), &[&format!("{key}: breaks the rule \"{rule}\"")]);
        }
        assert_eq!(site.sh(&format!("cd mnt/{directory}; cat port ratio zip")), "81\n0.5\n12345\n");
    }
    assert_eq!(present().lines().count(), 1);
}

#[test]
fn a_change_that_an_alias_spreads_is_judged_where_it_arrives_even_in_a_burst() {
    let text = "name: x\ndb: {host: h, pool: &shared 5}\nport: *shared\n";
    let site = guarded(Store::Local, SCHEMA, &[("app.yaml", text)], &[]);
    let script = "for n in {1..200}; do echo $n > mnt/app/db/pool; done; /bin/echo 70000 > mnt/app/db/pool";
    refuses(&site, script, &["key port: ", "\"maximum\""]);
    assert_eq!(site.stored("app.yaml"), text.replace('5', "200"));
}

#[test]
fn all_schemas_that_match_apply_and_references_stay_on_this_machine() {
    let mut mount = Mount::unmounted(&[("live/app.json", "{}"), ("draft/app.json", r#"{"b": 9}"#)]);
    mount.put("../my schemas/a.json", r#"{"properties": {"a": {"$ref": "parts/small.yaml"}}}"#);
    mount.put("../my schemas/parts/small.yaml", "maximum: 1");
    let url = "http://schemas.invalid/v1/tiny.json";
    mount.put("../my schemas/b.json", format!(r#"{{"properties": {{"b": {{"$ref": "{url}"}}}}}}"#));
    mount.put("../bad.json", r#"{"properties": {"a": {"type": "text"}}}"#);
    mount.put("../torn.json", "{");
    for (file, words) in [
        ("my schemas/b.json", format!("refers to {url}, and persistfs fetches nothing")),
        ("bad.json", "bad.json: key properties/a/type: is not a usable JSON Schema".into()),
        ("torn.json", "torn.json: line 1".into()),
        ("absent.json", "absent.json: No such file".into()),
    ] {
        let said = mount.sh_fails(&format!("timeout 60 persistfs mount -f store mnt --schema '*={file}'"));
        assert!(said.contains(&words), "{said}");
    }
    mount.put("../my schemas/tiny.json", r#"{"maximum": 2}"#);
    let rule = |glob: &str, file: &str| format!("--schema={glob}={}/my schemas/{file}", mount.root.display());
    let rules = [rule("app", "a.json"), rule("live*/*.json", "b.json")];
    mount.start(&[&rules[0], &rules[1]]);
    refuses(&mount, "/bin/echo 2 > mnt/live/app/a", &["of a.json", "maximum of 1"]);
    refuses(&mount, "/bin/echo 3 > mnt/live/app/b", &["of b.json", "maximum of 2"]);
    refuses(&mount, "mv mnt/draft mnt/live2", &["live2/app.json: key b: "]);
    mount.sh("/bin/echo 2 > mnt/draft/app/b; mv mnt/draft mnt/live2");
}

#[test]
fn a_symlink_is_held_to_the_schema_of_its_file_and_a_glob_that_guards_nothing_is_told() {
    let mut mount = Mount::unmounted(&[("app.json", "{}"), ("../small.yaml", "properties: {a: {maximum: 1}}")]);
    mount.sh("ln -s app.json store/link.json");
    let rule = |glob: &str| format!("--schema={glob}={}/small.yaml", mount.root.display());
    let rules = [rule("app.json"), rule("ap.json")];
    mount.start(&[&rules[0], &rules[1]]);
    refuses(&mount, "/bin/echo 2 > mnt/link/a", &["maximum of 1"]);
    assert!(mount.sh_fails(&format!("persistfs set store/link.json a=2 {}", rules[0])).contains("maximum of 1"));
    assert_eq!(mount.sh("grep -o 'schema .* matches no file' daemon.log"), "schema ap.json matches no file\n");
}

#[test]
fn the_public_schemas_of_package_json_and_github_workflows() {
    let cache = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("tools/schemastore.sqlite");
    assert!(cache.exists(), "{cache:?} is missing: scripts/test installs it");
    let schemas = tempfile::tempdir().unwrap();
    let mut save = std::process::Command::new("python3");
    assert!(
        save.args(["-c", include_str!("public_schemas.py")]).arg(cache).arg(schemas.path()).status().unwrap().success()
    );
    let rule = |glob: &str, file: &str| format!("--schema={glob}={}", schemas.path().join(file).display());
    let workflow = "on: push\njobs:\n  test:\n    runs-on: ubuntu-latest\n    steps:\n      - run: make\n";
    let mount = Mount::new(
        &[("package.json", r#"{"name": "a", "version": "1.0.0", "prettier": {}}"#), ("workflows/ci.yml", workflow)],
        &[&rule("package.json", "package.json"), &rule("workflows/*.yml", "github-workflow.json")],
    );
    refuses(&mount, "/bin/echo Not A Name > mnt/package/type", &["key type: ", "\"enum\""]);
    refuses(&mount, "/bin/echo wide > mnt/package/prettier/tabWidth", &["key prettier/tabWidth: ", "integer"]);
    let job = "mnt/workflows/ci/jobs/test";
    refuses(&mount, &format!("rm {job}/runs-on"), &["key jobs/test: ", "\"runs-on\" is missing"]);
    refuses(&mount, &format!("/bin/echo 1 > {job}/steps/0/rnu"), &["key jobs/test/steps/0: ", "\"rnu\""]);
    mount.sh(&format!("/bin/echo true > mnt/package/private; /bin/echo 30 > {job}/timeout-minutes"));
    assert_eq!(mount.stored("workflows/ci.yml"), format!("{workflow}    timeout-minutes: 30\n"));
}
