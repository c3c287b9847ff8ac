use super::owner_reads;
use crate::support::eventually;
use crate::support::mount::Mount;
use crate::*;

#[test]
fn a_config_file_stays_ordinary_and_gains_keys() {
    let files = [
        (".env", "FROM=\"${APP}\"\nk=1 # why\n", "k"),
        ("run.env", "A=$(date)\nk=1\n", "k"),
        ("my.ini", "[s]\nskip-this\nk = 1\n", "s/k"),
        ("a.service", "[Unit]\nk=1\n", "Unit/k"),
        (".babelrc", "{\"k\": 1}\n", "k"),
        (".prettierrc", "k: 1\n", "k"),
        ("Pipfile", "k = 1\n", "k"),
        ("Pipfile.lock", "{\"k\": 1}\n", "k"),
        ("a.csproj", "<Project><k>1</k></Project>\n", "Project/k"),
        ("a.plist", "<plist><dict><key>k</key><integer>1</integer></dict></plist>\n", "k"),
        ("a.properties", "k 1\n", "k"),
        ("a.json5", "{k: 1}\n", "k"),
        (".git/config", "[s]\n\tk = 1\n", "s/k"),
    ];
    let mount = Mount::new(&files.map(|(name, text, _)| (name, text)), &[]);
    for (name, text, key) in files {
        assert_eq!(mount.sh(&format!("echo 2 > mnt/{name}.keys/{key}; cat mnt/{name}")), text.replace('1', "2"));
        assert_eq!(mount.sh(&format!("sed -i s/2/3/ mnt/{name}; cat mnt/{name}.keys/{key}")), "3\n", "{name}");
        mount.sh(&format!("printf '<<<<<<< a\\n=======\\n>>>>>>> b\\n' >> mnt/{name}; cmp mnt/{name} store/{name}"));
        mount.sh_fails(&format!("/bin/echo 4 > mnt/{name}.keys/{key}"));
        std::fs::write(mount.mnt.join(name), text).unwrap();
        assert_eq!(mount.read(&format!("{name}.keys/{key}")), "1\n", "{name}");
    }
    assert_eq!(mount.sh("ls -A mnt | grep -vx .persistfs"), mount.sh("ls -A store | grep -vx .persistfs"));
    assert!(mount.errors().contains("merge conflict"), "{}", mount.errors());
}

#[test]
fn the_file_and_its_keys_never_lag_behind_each_other() {
    let mount = Mount::new(&[(".babelrc", "{}")], &[]);
    mount.sh(r#"cd mnt/.babelrc.keys
        for n in {1..150}; do echo $n > k; read -rd '' text < ../.babelrc || [[ $text == *" $n"* ]]; done
        for n in {1..30}; do echo "{\"k\": $n}" > ../.babelrc; read -r now < k; [ $now = $n ]; done"#);
    assert_eq!(
        mount.sh(
            "echo 'k: [1]' > mnt/.babelrc; cat mnt/.babelrc.keys/k/0; rm mnt/.babelrc; test ! -e mnt/.babelrc.keys"
        ),
        "1\n"
    );
}

#[test]
fn every_hash_has_keys_unless_a_real_file_has_the_name() {
    let files = [
        ("app.yaml", "port: 1\n"),
        ("app.json", "{}"),
        ("solo.toml", "k = 1\n"),
        ("b.json", "{}"),
        ("b.json.keys", "real\n"),
    ];
    let mount = Mount::new(&[&files[..], &[("notes.txt", "k=1\n")]].concat(), &[]);
    let script =
        "cat mnt/solo/k; echo 2 | tee mnt/app.yaml.keys/port mnt/solo.toml.keys/k; cat mnt/solo/k mnt/b.json.keys";
    assert_eq!(mount.sh(script), "1\n2\n2\nreal\n");
    assert_eq!(
        mount.sh("echo 3 > mnt/solo/k; cat mnt/solo.toml.keys/k; sync mnt/app.yaml.keys; cat store/app.yaml"),
        "3\nport: 2\n"
    );
    assert_eq!(mount.sh("ls mnt | grep keys; test ! -e mnt/notes.txt.keys"), "b.json.keys\n");
    assert!(mount.sh_fails("mv mnt/solo.toml.keys mnt/other").contains("not permitted"));
    mount.put("solo.toml.keys", "real\n");
    eventually("the real file wins", || mount.mnt.join("solo.toml.keys").is_file());
}

#[test]
fn a_hash_under_its_own_name_is_written_in_its_dialect() {
    let mount =
        Mount::new(&[("php.ini", "[PHP]\nk = 128M;note\n"), ("tox.ini", "[s]\nk = 1\n"), ("app.env", "APP=x\n")], &[]);
    assert_eq!(mount.sh("cat mnt/php/PHP/k; echo 'a;b #c!' | tee mnt/php/PHP/k > mnt/tox/s/k"), "128M\n");
    assert_eq!(owner_reads("php-ini", mount.read("php.ini")), json(r#"{"PHP": {"k": "a;b #c!"}}"#));
    assert_eq!(owner_reads("rawconfigparser", mount.stored("tox.ini")), json(r#"{"s": {"k": "a;b #c!"}}"#));
    assert_eq!(mount.sh(r#"echo 'FROM="${APP}"' >> mnt/app.env; cat mnt/app/FROM"#), "${APP}\n");
}

#[test]
fn a_repeated_key_is_a_list_that_can_grow_and_be_removed() {
    let mount = Mount::new(&[("a.service", "[Unit]\nAfter=a\n# why\nAfter=b\nWants=w\n")], &[]);
    let after = "mnt/a.service.keys/Unit/After";
    assert_eq!(
        mount.sh(&format!("rm {after}/0; echo c > {after}/+; cat mnt/a.service")),
        "[Unit]\n# why\nAfter=b\nAfter=c\nWants=w\n"
    );
    assert_eq!(mount.sh(&format!("rm -r {after}; cat mnt/a.service")), "[Unit]\n# why\nWants=w\n");
}

#[test]
fn a_git_remote_can_be_copied_with_its_list() {
    let text = "[remote \"a\"]\n\tfetch = x\n\tfetch = y\n";
    let mount = Mount::new(&[(".gitconfig", text)], &[]);
    mount.sh(
        "cd mnt/.gitconfig.keys; cp -r remote/a remote/b; mkdir -p url/c.d/insteadOf; echo e > url/c.d/insteadOf/+",
    );
    assert_eq!(
        mount.stored(".gitconfig"),
        format!("{text}\n{}\n[url \"c.d\"]\n\tinsteadOf = e\n", text.replace("\"a", "\"b"))
    );
}

#[test]
fn a_new_directory_for_a_key_that_git_repeats_is_a_list() {
    let mount = Mount::new(&[(".gitconfig", "[user]\n\tname = a\n")], &[]);
    let script = "cd mnt/.gitconfig.keys; mkdir -p safe/directory; for d in /a /b; do echo $d > safe/directory/+; done
        git config -f ../.gitconfig -l";
    assert_eq!(mount.sh(script), "user.name=a\nsafe.directory=/a\nsafe.directory=/b\n");
}

#[test]
fn xml_has_keys_in_the_encoding_that_it_declares() {
    let mut mount = Mount::unmounted(&[]);
    mount.sh(
        r#"echo '<?xml version="1.0" encoding="windows-1251"?><a><k>Привет</k><j/></a>' | iconv -t cp1251 > store/ru.xml
        echo '<?xml version="1.0" encoding="Shift_JIS"?><a><k>表</k><j/></a>' | iconv -t shift_jis > store/jp.csproj"#,
    );
    mount.start(&[]);
    let script = r#"for file in mnt/ru.xml mnt/jp.csproj; do test -f $file
        cat $file.keys/a/k; echo Я > $file.keys/a/j; xmllint --xpath 'string(/a)' $file; done"#;
    assert_eq!(mount.sh(script), "Привет\nПриветЯ\n表\n表Я\n");
}

#[test]
fn as_names_the_format_of_any_file() {
    let files = [("unit", "[U]\nk=a # b\n"), ("sub/x.ini", "k = a;b\n"), ("y.json", "{k: 1}\n")];
    let mount = Mount::new(&files, &["--as", "unit=systemd", "--as", "sub/*.ini=php-ini", "-o", "as=y.json=json5"]);
    assert_eq!(mount.sh("test -f mnt/unit; cat mnt/unit.keys/U/k mnt/sub/x/k"), "a # b\na\n");
    assert_eq!(mount.sh("sed -i s/1/2/ mnt/y.json; cat mnt/y/k mnt/y.json"), "2\n{k: 2}\n");
    assert_eq!(mount.sh("persistfs status mnt --json | jq -r '.hashes[].dialect'"), "php-ini\nsystemd\njson5\n");
    assert_eq!(mount.sh("persistfs status mnt --json | jq -r '.hashes[].format'"), "ini\nini\njson\n");
}

#[test]
fn jq_reads_and_saves_commented_json_through_the_strict_view() {
    let text = "{\n  // why\n  \"n\": 1,\n  \"loss\": NaN,\n  \"id\": 1234567890123456789,\n}\n";
    let mount = Mount::new(&[("a.json", text), (".eslintrc", text)], &[]);
    for name in ["a.json", ".eslintrc"] {
        mount.sh(&format!("jq .n=3 mnt/{name}.keys.json > new; cp new mnt/{name}.keys.json"));
        assert_eq!(mount.read(name), text.replace("1,", "3,"));
    }
}

#[test]
fn plus_adds_an_item_for_each_writer() {
    let mount = Mount::new(&[("a.json", r#"{"l": ["x", "y"], "zip": "12", "m": {"k": 1}, "many": []}"#)], &[]);
    let script = r#"cd mnt/a; rm l/0; echo 1 > l/+; echo b >> l/+; mv zip l/+; mv m l/+; mkdir l/+; echo '{"k": [2]}' > l/+.json
        { echo -n c; sync /dev/stdout; echo d; } > l/+; echo plain > +; test ! -e l/+; jq -c 'del(.many)' ../a.json"#;
    assert_eq!(
        json(&mount.sh(script)),
        json(r#"{"l": ["y", 1, "b", "12", {"k": 1}, {}, {"k": [2]}, "cd"], "+": "plain"}"#)
    );
    let script = "for w in {0..3}; do for n in {10..19}; do echo $w$n > $w; cp $w mnt/a/many/+; /bin/echo -$w$n > mnt/a/many/+; done & done
        wait; jq -c '.many | [length, (unique | length)]' mnt/a.json";
    assert_eq!(mount.sh(script), "[80,80]\n");
    for listing in ["ls -U mnt/a/many", "ls -v mnt/a/many", "find mnt/a/many -type f -printf '%f\\n'"] {
        assert_eq!(mount.sh(listing), mount.sh("seq 0 79"));
    }
}

#[test]
fn a_guessed_encoding_is_told_and_a_named_one_is_kept() {
    let mut mount = Mount::unmounted(&[("fine.json", r#"{"k": "é"}"#)]);
    mount.sh(r#"echo 'k = Привет' | iconv -t cp1251 > store/ru.ini; mkdir store/jp
        echo 'k=ソ表' | iconv -t shift_jis > store/jp/.env; echo '{"k": "中文"}' | iconv -t gbk > store/cn.json
        printf '[s]\nk = é 中\n' | iconv -t gbk > store/mixed.cfg"#);
    mount.start(&[]);
    let told = |name: &str| mount.daemon_log().lines().any(|line| line.contains(name) && line.contains("--encoding"));
    eventually("the mount command names the files", || ["ru.ini", "jp/.env"].into_iter().all(told));
    assert_eq!(
        mount.sh("persistfs status mnt --json | jq -r '.guessed_encodings[].file'"),
        "cn.json\njp/.env\nmixed.cfg\nru.ini\n"
    );
    assert_eq!(mount.sh("persistfs status mnt | grep -c -- --encoding"), "4\n");
    mount.stop();
    let said = mount.sh("persistfs mount store mnt 2>&1; persistfs unmount mnt");
    assert_eq!(said.lines().filter(|line| line.contains("--encoding")).count(), 4, "{said}");

    mount.start(&["--encoding", "windows-1251", "--encoding", "jp/*=shift_jis", "--encoding", "{cn,mixed}.*=gbk"]);
    assert_eq!(mount.sh("cat mnt/{ru,jp/.env.keys,cn,fine}/k"), "Привет\nソ表\n中文\né\n");
    let script = r#"echo Пока > mnt/ru/k; echo 能 > mnt/jp/.env.keys/k; echo '{"k": "你"}' | iconv -t gbk > mnt/cn.json
        iconv -f cp1251 mnt/ru.ini; iconv -f shift_jis mnt/jp/.env; cat mnt/cn/k
        persistfs status mnt --json | jq -c .guessed_encodings"#;
    assert_eq!(mount.sh(script), "k = Пока\nk='能'\n你\n[]\n");
    mount.sh_fails("/bin/echo 中 > mnt/ru/k");
}
