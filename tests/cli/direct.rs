//! `get`, `set` and `del`: the mount's edits without a mount, and beside one.

use crate::sandbox::{APP, Sandbox};

const YAML: &str =
    "# top\nport: 80  # web\nzip: \"007\"\nratio: 1.10\nold: x\ndb:\n  host: a\nlist: [a, b, c]\nnothing:\n";

fn with_yaml() -> Sandbox {
    let sandbox = Sandbox::new(&[]);
    std::fs::write(sandbox.files.root.join("app.yaml"), YAML).unwrap();
    sandbox
}

#[test]
fn get_prints_what_the_mount_shows() {
    let odd = r#"{"a/b": 1, "": "e", "..": "up", "db": {"p": 1.10}, "db.json": "key", "x~": null, "50%": true,
        "bytes": {"__BASE64__": "/wA="}, "text": "two\nlines\n", "list": [[1], {"k": "v"}], "%value": 0} // comment"#;
    let long = format!("{{\"{}\": 1}}", "k".repeat(300));
    let sandbox = Sandbox::new(&[("odd.json", odd), ("long.json", &long), ("one.json", "5")]);
    let script = r#"persistfs mount store mnt; cd mnt
        for key in $(find odd long one -type f) odd/db.json odd/db.toml odd/list/1.yaml; do
            persistfs get ../store/${key%%/*}.json ${key#*/} | cmp - $key; echo -n .
        done
        persistfs get ../store/odd.json | jq -c .list; persistfs get odd.yaml db --to toml
        persistfs get odd.json text --to json; persistfs get odd.json a%2Fb --exact"#;
    assert_eq!(sandbox.sh(script), ".................[[1],{\"k\":\"v\"}]\np = 1.10\n\"two\\nlines\\n\"\n1");
}

#[test]
fn get_takes_the_last_of_repeated_keys_in_a_large_map() {
    let entries: String = (0..500).map(|number| format!("\"k{number}\": {{\"n\": {number}}}, ")).collect();
    let sandbox = Sandbox::new(&[("a.json", &format!("{{{entries}\"k\\u0037\": {{\"n\": \"last\"}}}}"))]);
    let script = "persistfs get store/a.json k7/n; persistfs get store/a.json k499/n";
    assert_eq!(sandbox.says(script, 0, &["duplicate key"]), "last\n499\n");
}

#[test]
fn set_and_del_change_only_their_own_bytes() {
    let script = r#"chmod 640 app.yaml
        persistfs set app.yaml port=81 zip=12 ratio=1.10 'db/ports:=[1,2]' new/deep/on=true list/+=d 'a\=b=c=d' nothing/k=
        persistfs del app.yaml old list/0 list/1 old; persistfs del -f app.yaml old
        head -4 app.yaml; stat -c %a app.yaml; ls -A | grep app
        python3 -c 'import yaml; print(yaml.safe_load(open("app.yaml")))'"#;
    let expected = "# top\nport: 81  # web\nzip: \"12\"\nratio: 1.10\n640\napp.yaml\n\
        {'port': 81, 'zip': '12', 'ratio': 1.1, 'db': {'host': 'a', 'ports': [1, 2]}, 'list': ['c', 'd'], \
        'nothing': {'k': ''}, 'new': {'deep': {'on': True}}, 'a=b': 'c=d'}\n";
    assert_eq!(with_yaml().sh(&script.replace("python3", "/usr/bin/python3")), expected);
}

#[test]
fn text_gets_the_type_that_a_write_in_the_mount_gives_it() {
    let before = "{\"s\": \"x\", \"i\": 1, \"f\": 1.5, \"b\": true, \"z\": null}\n";
    let script = r#"cp store/app.json before; persistfs mount store mnt --commit close
        for text in 007 1.10 12 false '' $'a\n' $'\xff'; do
            cp before direct.json; cat before > mnt/app.json
            for key in s i f b z new; do
                if [ "$text" = $'\xff' ]; then printf %s "$text"; else echo "$text"; fi > mnt/app/$key
            done
            persistfs set direct.json {s,i,f,b,z,new}="$text"; cmp direct.json store/app.json; jq -c .i direct.json
        done"#;
    let printed = Sandbox::new(&[("app.json", before)]).sh(script);
    assert_eq!(printed, "\"007\"\n1.1\n12\nfalse\n\"\"\n\"a\\n\"\n{\"__BASE64__\":\"/w==\"}\n");
}

#[test]
fn each_failure_has_its_code_and_one_line_and_changes_nothing() {
    let sandbox = with_yaml();
    sandbox.sh("echo '{\"a\": ' > bad.json; echo words > notes; echo 'a = 1' > a.toml; ln -s none.json gone.json");
    for (command, code, words) in [
        ("get app.yaml db/none", 3, "app.yaml: key db/none: there is no such key"),
        ("get app.yaml port/below", 3, "no such key"),
        ("get app.yaml list/3", 3, "no such key"),
        ("get app.yaml $'two\\nlines'", 3, "two\\nlines"),
        ("del app.yaml old none", 3, "app.yaml: key none"),
        ("del app.yaml db.json", 3, "%2E"),
        ("set app.yaml old=y --if port=80 --if zip=7", 4, "key zip: it does not hold"),
        ("set app.yaml old=y --if 'port:=\"80\"'", 4, "key port"),
        ("set app.yaml old=y --if none=", 4, "no such key"),
        ("set app.yaml old=y --if db=", 4, "key db"),
        ("del app.yaml old --if-missing port", 4, "it exists"),
        ("get bad.json a", 5, "bad.json: line 2"),
        ("set bad.json a=1", 5, "bad.json: line 2"),
        ("get none.json", 5, "none.json: No such file"),
        ("set none.json a=1", 5, "--create"),
        ("set gone.json a=1", 5, "no such file"),
        ("get notes a", 5, "--as"),
        ("get store a", 5, "is a directory"),
        ("set /dev/null a=1", 5, "not a regular file"),
        ("get - a < notes", 5, "--from"),
        ("get app.yaml port --exact > /dev/full", 1, "standard output: No space"),
        ("set app.yaml old=y db=1", 1, "key db: it is a map"),
        ("set app.yaml old=y port/x=1", 1, "single value"),
        ("set app.yaml old=y list/x=1", 1, "this is a list"),
        ("set app.yaml old=y db.json={}", 1, "names a view"),
        ("set a.toml a=2 b:=null", 1, "a.toml: key b"),
    ] {
        let script = format!("persistfs {command} 2> said || code=$?; cat said >&2; wc -l < said; exit $code");
        assert_eq!(sandbox.says(&script, code, &[words]), "1\n", "{command}");
    }
    for arguments in
        ["set app.yaml port", "set app.yaml =1", "set app.yaml a:=x", "get app.yaml ../a", "del app.yaml /"]
    {
        sandbox.says(&format!("persistfs {arguments}"), 2, &["invalid value"]);
    }
    sandbox.says("flock app.yaml.lock persistfs set app.yaml old=y --lock-timeout 0", 6, &["app.yaml.lock"]);
    sandbox.says("chmod 777 .; as_nobody persistfs set app.yaml old=y", 1, &["app.yaml: Permission denied"]);
    assert_eq!(
        sandbox.sh("cat app.yaml a.toml bad.json; ls none.json 2> /dev/null || :"),
        format!("{YAML}a = 1\n{{\"a\": \n")
    );
}

#[test]
fn conditions_that_hold_let_the_change_through() {
    let script = r#"persistfs set app.yaml port=81 --if port=80 --if zip=007 --if 'db:={"host":"a"}' --if nothing= --if-missing x
        persistfs del app.yaml old --if port:=81; persistfs get app.yaml port; grep -c old app.yaml || :"#;
    assert_eq!(with_yaml().sh(script), "81\n0\n");
}

#[test]
fn streams_are_read_and_a_changed_one_is_printed() {
    let script = r#"persistfs get - db/host < app.yaml; echo '[1, 2]' | persistfs get - 1; echo 'a = 3' | persistfs get - a
        persistfs get <(echo 'a: 4') a; echo A=5 | persistfs get - A --from env; echo '{"a": 6}' | gzip | persistfs get - a
        echo 'a: 7' | gzip | persistfs get - a; echo 'a = 1' | zstd -q | persistfs set - a=8 | zstd -dq
        echo 'a: 1  # stays' | persistfs set - a=2 b=3 | persistfs del - b"#;
    assert_eq!(with_yaml().sh(script), "a\n2\n3\n4\n5\n6\n7\na = 8\na: 2  # stays\n");
}

#[test]
fn every_format_and_layer_is_made_changed_and_read() {
    let script = r#"age-keygen -o key 2> /dev/null
        for format in json yaml toml bin dumper storable perldata nfreeze serializer phpser msgpack cbor bencode xml ini env \
            json.gz yaml.zst json.age; do
            run() { persistfs $1 a.$format "${@:2}" --identity key; }
            run set --create A=1 B=old C=3; run set A=2 --if A=1; run del C; run unpack $format.d
            echo new > $format.d/B; persistfs pack $format.d a.$format --identity key
            [ "$(run get A) $(run get B) $(run get | jq length)" = '2 new 2' ] || echo $format
        done
        age -d -i key a.json.age | jq .A; stat -c %a json.age.d json.age.d/A json.d/A
        printf 'a = "\xc4\xe0"\n' > odd.conf; flags='--as *.conf=toml --encoding windows-1251'; set -f
        persistfs get odd.conf a $flags; persistfs set odd.conf a=Нет $flags; iconv -f cp1251 -t utf8 odd.conf"#;
    assert_eq!(Sandbox::new(&[]).sh(script), "2\n700\n600\n644\nДа\na = \"Нет\"\n");
}

#[test]
fn an_object_stays_one_through_json() {
    let script = r#"echo "\$VAR1 = {'p' => bless({'x' => 1}, 'Point')};" > state
        persistfs set state "q:=$(persistfs get state p)"; perl -e 'print ref((do "./state")->{q})'"#;
    assert_eq!(Sandbox::new(&[]).sh(script), "Point");
}

#[test]
fn compare_and_set_loses_no_update_among_commands_and_a_mount() {
    let script = r#"persistfs mount store mnt
        add() { until n=$(persistfs get $1 port) && persistfs set $1 port=$((n + 1)) --if port=$n 2> /dev/null; do :; done; }
        for file in store/app.json{,,}; do (for _ in {1..10}; do add $file; done) & done
        for n in {1..300}; do echo $n > mnt/app/other; done; wait
        persistfs get store/app.json | jq -c .; cat mnt/app/port"#;
    assert_eq!(Sandbox::new(&APP).sh(script), "{\"port\":31,\"other\":300}\n31\n");
}

#[test]
fn a_mounts_journal_comes_before_a_command_and_the_mount_shows_the_result() {
    let script = r#"persistfs mount store mnt --poll; pid=$(daemon_pid); ln -s store/app.json link.json
        for file in store/app.json link.json; do
            lock_with_journal_ahead; kill -STOP $pid; exec 3>&-
            (sleep 0.3; kill -CONT $pid) &
            [ $(persistfs get $file port) = $n ]; wait
            lock_with_journal_ahead; kill -STOP $pid; exec 3>&-
            (sleep 0.3; kill -CONT $pid) &
            persistfs set $file port=0; wait; cat mnt/app/port
        done
        for n in {1..20}; do persistfs set store/app.json port=$n; read -r shown < mnt/app/port; [ $shown = $n ]; done
        persistfs unmount mnt; cat store/app.json"#;
    assert_eq!(Sandbox::new(&APP).sh(script), "0\n0\n{\"port\": 20}\n");
}

#[test]
fn a_dead_mounts_journal_is_committed_first_and_once() {
    let script = r#"mkdir top; mv store top; ln -s top/store store; persistfs mount top outer; rmdir mnt; ln -s outer/store mnt
        pid=$(daemon_pid outer); lock_with_journal_ahead; kill -9 $pid; eventually has_ended $pid; exec 3>&-
        persistfs set store/app.json port=0 --if port=$n; ls -A top
        persistfs mount top outer; cat mnt/app/port"#;
    assert_eq!(Sandbox::new(&APP).sh(script), "store\n0\n");
}

#[test]
fn a_journal_that_cannot_be_committed_stops_a_command() {
    let script =
        "persistfs mount store mnt; lock_with_journal_ahead; persistfs get store/app.json port --lock-timeout 0";
    assert_eq!(Sandbox::new(&APP).says(script, 6, &["store/app.json: a mount has changes"]), "");
}

#[test]
fn a_schema_types_new_keys_and_refuses_what_breaks_it() {
    let schema = "properties: {port: {maximum: 65535}, zip: {type: string}, ids: {type: array}}\nrequired: [port]\n";
    let sandbox = Sandbox::new(&[APP[0], ("rules.yaml", schema)]);
    let run =
        |script: &str| format!("cd store; run() {{ persistfs \"$@\" --schema store/app.json=rules.yaml; }}; {script}");
    let typed = "run set app.json zip=12 ids/0=7; jq -c . app.json; run del app.json zip ids
        run unpack app.json keys; echo 34 > keys/zip; run pack keys app.json; jq -c . app.json";
    assert_eq!(sandbox.sh(&run(typed)), "{\"port\":1,\"zip\":\"12\",\"ids\":[7]}\n{\"port\":1,\"zip\":\"34\"}\n");
    for (script, words) in [
        ("run set app.json zip=1 port=70000", "app.json: key port: breaks the rule \"maximum\""),
        ("run set - port=70000 < app.json", "maximum"),
        ("run del app.json port", "required"),
        ("rm keys/port; run pack keys app.json", "required"),
        ("mkdir -p other/store; run set other/store/app.json --create zip=1", "required"),
    ] {
        assert_eq!(sandbox.says(&run(script), 1, &[words]), "");
    }
    assert_eq!(sandbox.sh("jq -c . store/app.json; ls -A store/other/store"), "{\"port\":1,\"zip\":\"34\"}\n");
    sandbox.says(&run("run set other.json --create a=1"), 0, &["no --schema matches"]);
}

#[test]
fn yaml_keeps_its_tags_and_its_booleans() {
    let sandbox = Sandbox::new(&[("a.yaml", "key: !secret a\nbecome: yes\nm:\n  id: !Ref b\n  size: 1\n")]);
    let script = r#"cd store; persistfs set a.yaml key=c become=false "m:=$(persistfs get a.yaml m | jq .size=2)" --if key=a
        cat a.yaml; persistfs unpack a.yaml keys; persistfs pack keys new.yaml; cmp a.yaml new.yaml
        cp -r keys bare; persistfs pack bare a.yaml; cmp a.yaml new.yaml"#;
    assert_eq!(sandbox.sh(script), "key: !secret c\nbecome: false\nm:\n  id: !Ref b\n  size: 2\n");
    sandbox.says("persistfs pack store/keys new.json", 1, &["key key: only YAML can hold its tag"]);
}

#[test]
fn a_view_or_an_ordinary_file_in_a_mount_is_changed_through_the_mount() {
    let sandbox = Sandbox::new(&[("app.yaml", "n: 0  # counted\ndb: {a: 1}\n"), ("plain", "a = 1\n")]);
    let script = r#"persistfs mount store mnt
        add() { until n=$(persistfs get $1 n) && persistfs set $1 n=$((n + 1)) --if n=$n 2> /dev/null; do :; done; }
        for file in mnt/app.json mnt/app.yaml store/app.yaml; do (for _ in {1..5}; do add $file; done) & done; wait
        persistfs del mnt/app.toml db/a; persistfs set mnt/plain a=2 --from toml; persistfs set mnt/new.json --create k=v
        persistfs unmount mnt; ls -A store; cat store/{app.yaml,plain}; jq -c . store/new.json"#;
    assert_eq!(sandbox.sh(script), "app.yaml\nnew.json\nplain\nn: 15  # counted\ndb: {}\na = 2\n{\"k\":\"v\"}\n");
    sandbox.says("persistfs mount store mnt; persistfs set mnt/app/db.json a=1", 1, &["MNT/app.json"]);
}
