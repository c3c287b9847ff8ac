//! Programs that keep state in their own ways.

use crate::stage::python;
use crate::support::mount::Mount;

const GIT: &str =
    "git() { command git -c user.name=test -c user.email=test@example.org -c init.defaultBranch=main \"$@\"; }";
const ADDRESS: &str = "# where\nstreet: Main # or not\nzip: \"12345\"  # five digits\nfloors: [1, \"2\", 3]\nsize:\n  # in m2\n  area: \"7\"\nlast: 1\n";

#[test]
fn tinydb_shrinks_its_file() {
    let mount = Mount::new(&[("own.json", "{}"), ("other.yaml", "# kept\n_default: {}\n")], &[]);
    mount.sh(&python(
        r#"
    import tinydb, yaml
    for view, file in ("own.json", "own.json"), ("other.json", "other.yaml"):
        table, stored = tinydb.TinyDB("mnt/" + view), lambda: yaml.safe_load(open("store/" + file))["_default"]
        table.insert({"name": "a long name " * 9}); table.insert({"name": "b"})
        table.remove(doc_ids=[1])
        assert stored() == {"2": {"name": "b"}}, stored()
        table.update({"name": ""})
        assert stored() == {"2": {"name": ""}} and table.all() == [{"name": ""}]
        table.close()"#,
    ));
    assert_eq!(mount.errors(), "");
    assert!(mount.stored("other.yaml").starts_with("# kept\n"));
}

#[test]
fn data_serializer_stores_shorter_data() {
    let mount = Mount::new(&[("app.yaml", "keep: 1 # one\ngone: a long text that goes away\n")], &[]);
    mount.sh(
        r#"perl -MData::Serializer -e 'my $s = Data::Serializer->new; my $data = $s->retrieve("mnt/app.serializer");
        delete $data->{gone}; $s->store($data, "mnt/app.serializer")'"#,
    );
    assert_eq!(mount.stored("app.yaml") + &mount.errors(), "keep: 1 # one\n");
}

#[test]
fn write_file_atomic_saves_items_keys_and_views() {
    let mount = Mount::new(&[("app.yaml", "list: [a, b] # two\nzip: '1'\nn: 1\n")], &[]);
    mount.sh(r#"NODE_PATH=/usr/share/nodejs node -e 'const write = require("write-file-atomic"), fs = require("fs");
        write.sync("mnt/app/list/0", "x\n"); write.sync("mnt/app/zip", "2\n");
        write.sync("mnt/app.json", fs.readFileSync("mnt/app.json", "utf8").replace("1", "3"))'"#);
    assert_eq!(mount.stored("app.yaml") + &mount.errors(), "list: [x, b] # two\nzip: '2'\nn: 3\n");
}

#[test]
fn git_checks_keys_out_byte_for_byte() {
    let mount = Mount::new(&[("home.yaml", ADDRESS)], &[]);
    let git = format!("{GIT}; export GIT_DIR=$PWD/repo GIT_WORK_TREE=$PWD/mnt/home; cd mnt/home");
    mount.sh(&format!("{git}; git init -q; git add .; git commit -qm first"));
    for damage in ["echo 9 | tee zip floors/1 size/area", "rm zip", "rm street zip floors/1"] {
        mount.sh(&format!("{git}; {damage} > /dev/null; git checkout -q .; sync ."));
        assert_eq!(mount.stored("home.yaml"), ADDRESS, "{damage}");
    }
    assert_eq!(mount.sh("ls -U mnt/home | xargs"), "street zip floors size last\n");
    for damage in ["rm -r size", "rm -r floors", "rm -r *"] {
        mount.sh(&format!("{git}; {damage}; git checkout -q .; sync ."));
        assert_eq!(mount.stored("home.yaml"), ADDRESS, "{damage}");
    }
    assert_eq!(
        mount.sh("cd mnt/home; rm -r floors; mkdir floors; echo 1 > floors/0; jq -c . floors.json"),
        "{\"0\":1}\n"
    );
}

#[test]
fn git_brings_back_a_type_that_a_write_has_changed() {
    const TYPED: &str = "n: 1 # one\non: true\nzip: \"12345\"\nprice: 1.10\nlist: [1, \"2\"]\n";
    let mount = Mount::new(&[("home.yaml", TYPED)], &[]);
    let git = format!("{GIT}; export GIT_DIR=$PWD/repo GIT_WORK_TREE=$PWD/mnt/home; cd mnt/home");
    mount.sh(&format!("{git}; git init -q; git add .; git commit -qm first"));
    for texts in ["q", "''", "7 q", "q 7", "7 '' q"] {
        let damage = format!("for text in {texts}; do printf %s $text | tee n on zip price list/* > /dev/null; done");
        mount.sh(&format!("{git}; {damage}; git checkout -q .; sync ."));
        assert_eq!(mount.stored("home.yaml"), TYPED, "{texts}");
    }
    // A type that somebody has chosen stays.
    mount.sh(&format!("{git}; echo q > n; echo 8 > n; git commit -qam second; echo 9 > n; git checkout -q .; sync ."));
    assert_eq!(mount.stored("home.yaml"), TYPED.replace("n: 1", "n: \"8\""));
}

#[test]
fn any_program_that_unlinks_and_creates_keeps_the_key_but_a_plain_rm_is_final() {
    let mount = Mount::new(&[("home.yaml", ADDRESS)], &[]);
    mount.sh(&python(
        r#"
    os.unlink("mnt/home/zip")
    assert "zip" not in open("store/home.yaml").read()
    with open("mnt/home/zip", "w") as key: key.write("54321\n")"#,
    ));
    assert_eq!(mount.stored("home.yaml"), ADDRESS.replace("12345", "54321"));
    // A comment that was added in between must not be lost to the old text.
    mount.sh("rm mnt/home/zip; echo '# new' >> mnt/home.yaml; set -o noclobber; echo 1 > mnt/home/zip");
    assert!(mount.stored("home.yaml").contains("# new\n"), "{}", mount.stored("home.yaml"));
    assert_eq!(
        mount.sh("cd mnt/home; rm zip; ls > /dev/null; echo 1 > zip; getfattr --only-values -n user.type zip"),
        "integer"
    );
}

#[test]
fn git_commits_a_store_through_the_mount() {
    let mount = Mount::new(&[("app.yaml", "n: 1\n")], &[]);
    let said = mount.sh(&format!(
        "{GIT}; git -C mnt init -q; git -C mnt add app.yaml; git -C mnt commit -qm first
         echo 2 > mnt/app/n; git -C mnt commit -qam second; git -C mnt branch topic/a.json; git -C mnt gc -q
         git -C mnt checkout -q HEAD~ -- app.yaml; cat mnt/app/n
         git -C store fsck --strict --no-progress; git -C store show topic/a.json:app.yaml; find store/.git -name '*.json' ! -name a.json"
    ));
    assert_eq!(said, "1\nn: 2\n");
}

#[test]
fn mkdir_makes_folders_on_request() {
    let mount = Mount::new(&[], &["--mkdir", "folder"]);
    let said = mount.sh("cd mnt; mkdir -p -m 750 a/b; echo '{}' > a/b/c.json; mkdir a/b/c/map; cd ../store; stat -c %a a/b; jq -c . a/b/c.json");
    assert_eq!(said, "750\n{\"map\":{}}\n");
}
