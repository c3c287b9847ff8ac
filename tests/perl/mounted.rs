//! Perl programs and a real mount.

use crate::real::{SECRET, sample};
use crate::support::mount::Mount;

const SERIALIZER: &str =
    "perl -MData::Serializer -e '$SIG{__WARN__} = sub {}; $s = Data::Serializer->new(secret => q(example));'";

fn mount_with_secret(mount: &mut Mount, secret: &str) {
    let file = mount.root.join("secret");
    std::fs::write(&file, format!("{secret}\n")).unwrap();
    mount.start(&["--secret-file", file.to_str().unwrap()]);
}

#[test]
fn a_legacy_file_is_a_directory_is_edited_as_yaml_and_loads_in_perl() {
    let files = [("hash-dumper.state", "eval $_; $data"), ("hash-storable.state", "thaw $_")];
    let mut mount = Mount::unmounted(&[]);
    files.iter().for_each(|(name, _)| mount.put(name, sample(name)));
    mount.start(&[]);
    for (name, load) in files {
        assert_eq!(mount.sh(&format!("cd mnt/{name}; cat city zip same/1 point/x")), "Zürich\n007\nb\n1\n");
        mount.sh(&format!(
            "sed -i 's/5432/6432/; s/Zürich/Köln/; s/x: 1/x: 2/' mnt/{name}.yaml; echo c > mnt/{name}/same/2"
        ));
        assert_eq!(mount.read(&format!("{name}/hosts/2")), "c\n");
        let report = r#"printf "%vx %s %s%s %s %s", $d->{city}, $d->{db}{port}, ref $d->{point}, $d->{point}{x}, $d->{hosts} == $d->{same}, "@{$d->{hosts}}""#;
        let loaded = mount.sh(&format!("perl -MStorable=thaw -0777 -ne '$d = do {{ {load} }}; {report}' store/{name}"));
        assert_eq!(loaded, "4b.f6.6c.6e 6432 Point2 1 a b c", "{name}");
    }
    mount.stop();
}

#[test]
fn perl_reads_and_writes_views_of_a_yaml_hash() {
    let yaml = "# Settings\nport: 80 # public\nratio: 1.50\ndebug: false\nhosts: [a, b]\n";
    let mut mount = Mount::new(&[("app.yaml", yaml)], &[]);
    for load in [
        "retrieve q(mnt/app.storable)",
        "do q(./mnt/app.dumper)",
        "Data::Serializer->new->retrieve(q(mnt/app.serializer))",
    ] {
        let report = r#"print join ",", $d->{port}, $d->{ratio} + 0, $d->{debug} ? "on" : "off", @{$d->{hosts}}"#;
        assert_eq!(
            mount.sh(&format!("perl -MStorable -MData::Serializer -e '$d = {load}; {report}'")),
            "80,1.5,off,a,b"
        );
    }
    mount.sh("perl -MStorable -e '$d = retrieve q(mnt/app.storable); $d->{port}++; store $d, q(mnt/app.storable)'");
    assert_eq!(mount.stored("app.yaml"), yaml.replace("80", "81"));
    mount.stop();
}

#[test]
fn an_encrypted_file_needs_its_secret() {
    let mut mount = Mount::unmounted(&[]);
    let original = sample("serializer-encrypted.dat");
    mount.put("state.dat", &original);
    for secret in [None, Some("wrong")] {
        match secret {
            Some(secret) => mount_with_secret(&mut mount, secret),
            None => mount.start(&[]),
        }
        mount.sh_fails("cat mnt/state.dat/b");
        mount.sh_fails("/bin/echo 6 > mnt/state.dat/b");
        assert!(mount.errors().contains("--secret-file"), "{}", mount.errors());
        mount.stop();
        assert_eq!(mount.stored("state.dat").as_bytes(), original);
    }
    mount_with_secret(&mut mount, SECRET);
    mount.sh("echo 6 > mnt/state.dat/b");
    assert!(mount.stored("state.dat").starts_with("^Storable|DES|MD5|hex|Compress::Zlib^"));
    assert_eq!(mount.sh(&format!("{SERIALIZER} -e 'print $s->retrieve(q(store/state.dat))->{{b}}'")), "6");
    mount.stop();
}

#[test]
fn the_plaintext_of_an_encrypted_hash_reaches_neither_store_nor_log() {
    let mut mount = Mount::unmounted(&[]);
    mount.sh(&format!("{SERIALIZER} -e '$s->store({{ password => q(hunter2), burst => {{}} }}, q(store/state.dat))'"));
    mount_with_secret(&mut mount, SECRET);
    let check = format!("if grep -rl -e hunter2 -e {} store daemon.log; then exit 1; fi", hex::encode("hunter2"));
    mount.sh_fails("/bin/echo 'password: [hunter2' > mnt/state.dat.yaml");
    mount.sh_fails("/bin/echo '$VAR1 = { password => hunter2() };' > mnt/state.dat.dumper");
    mount.sh(&check);
    mount.sh(&format!(
        "for n in {{1..300}}; do echo hunter2-$n > mnt/state.dat/burst/$n; if ((n % 20 == 0)); then {check}; fi; done"
    ));
    assert!(mount.errors().contains("state.dat") && !mount.errors().contains("hunter2"), "{}", mount.errors());
    mount.signal(rustix::process::Signal::KILL);
    mount.sh(&check);
    mount_with_secret(&mut mount, SECRET);
    mount.stop();
    assert_eq!(
        mount.sh(&format!("{SERIALIZER} -e 'print $s->retrieve(q(store/state.dat))->{{burst}}{{300}}'")),
        "hunter2-300"
    );
}

#[test]
fn perldata_and_nfreeze_are_views_backing_files_and_convert_formats() {
    let yaml = "# Settings\nport: 80 # public\n";
    let mut mount = Mount::unmounted(&[("app.yaml", yaml)]);
    let kinds = [
        ("perldata", "/^\\$data = / or die; eval", "print Data::Dumper->Dump([$data], [q(data)])"),
        ("nfreeze", "$data = thaw $_", "print nfreeze $data"),
    ];
    for (kind, load, save) in kinds {
        let perl = |then: &str| format!("perl -MData::Dumper -MStorable=thaw,nfreeze -0777 -ne '{load}; {then}'");
        mount.sh(&format!("persistfs convert store/app.yaml store/old-{kind}.{kind}"));
        mount.start(&["--format", kind]);
        let raise = perl(&format!("$data->{{port}}++; {save}"));
        mount.sh(&format!("{raise} mnt/app.{kind} > raised; cp raised mnt/app.{kind}"));
        assert_eq!(mount.stored("app.yaml"), yaml.replace("80", "81"));
        mount.sh(&format!("echo 80 > mnt/app/port; mkdir mnt/new-{kind}"));
        for name in [format!("old-{kind}"), format!("new-{kind}")] {
            mount.sh(&format!("echo 9 > mnt/{name}/port; sync mnt/{name}"));
            assert_eq!(mount.sh(&format!("{} store/{name}.{kind}", perl("print $data->{port}"))), "9");
        }
        mount.stop();
    }
}

#[test]
fn a_file_named_perldata_or_nfreeze_is_a_hash_only_by_its_content() {
    let ordinary = [("notes.perldata", "text\n"), ("empty.nfreeze", ""), (".hidden.perldata", "$data = {};\n")];
    let mut mount = Mount::unmounted(&ordinary);
    mount.put("json.perldata", r#"{"a": 1}"#);
    mount.sh("echo '$data = {};' | gzip > store/packed.perldata.gz");
    mount.start(&[]);
    ordinary.iter().for_each(|(name, text)| assert_eq!(mount.read(name), *text));
    mount.sh("for name in notes empty .hidden packed; do test ! -e mnt/$name; done; echo 2 > mnt/json/a");
    assert_eq!(mount.sh("persistfs convert store/json.perldata - --to yaml"), "a: 2\n");
    mount.stop();
    assert_eq!(mount.stored("json.perldata"), r#"{"a": 2}"#);
}
