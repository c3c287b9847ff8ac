use persistfs::error::ErrorKind;
use persistfs::limits::MAX_DEPTH;
use persistfs::value::Map;

use crate::support::properties::{self, check, edits, samples};
use crate::support::values::Kinds;
use crate::support::with_daemon_stack;
use crate::*;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/serialize.php");
const CART: &str = include_str!("../samples/legacy/cart.phpser");
const KINDS: Kinds = Kinds { odd_numbers: false, classes: false, ..Kinds::ALL };

fn php(code: &str, input: &[u8]) -> Vec<u8> {
    run("php", &["-d", "display_errors=stderr", "-d", "error_reporting=E_ALL&~E_DEPRECATED", "-r", code], input)
}

fn assert_php_reads(files: &[Vec<u8>], descriptions: &[String]) {
    let read = run_on_each("php", &["-d", "display_errors=stderr", SCRIPT, "read"], files);
    for ((read, wanted), file) in read.iter().zip(descriptions).zip(files) {
        assert_eq!(read, wanted, "{}", file.escape_ascii());
    }
}

#[test]
fn we_read_what_php_writes_and_php_reads_our_edits() {
    let written = String::from_utf8(run("php", &[SCRIPT, "write"], b"")).unwrap();
    let (mut files, mut descriptions, mut with_references) = (Vec::new(), Vec::new(), 0);
    let read = |(bytes, description): (&str, &str)| {
        let document = open("phpser", hex::decode(bytes).unwrap());
        assert_eq!(describe(document.value()), description);
        document
    };
    let documents = Vec::from_iter(written.lines().map(|line| read(line.split_once(' ').unwrap())));
    check(documents.len() as u32, (0..documents.len(), edits(KINDS, 1..8)), |(number, edits)| {
        let mut document = documents[number].clone();
        for change in edits {
            let op = change.op(document.value());
            let (parents, last) = op.path().split_at(op.path().len() - 1);
            let class = document.value().at(parents).unwrap().class();
            let is_hidden_name =
                matches!(&op, Op::Rename(_, to) if to.starts_with('\0')) || last[0].to_string().starts_with('\0');
            if class.is_some_and(|class| class == "Suit" || is_hidden_name) {
                continue;
            }
            let is_shared = document.bytes().windows(3).any(|three| three.eq_ignore_ascii_case(b";r:"));
            let wanted = applied(document.value(), std::slice::from_ref(&op));
            document = match edit(&document, std::slice::from_ref(&op)) {
                Err(error) if is_shared && error.to_string().contains("another key changes differently") => continue,
                edited => edited.unwrap(),
            };
            if !is_shared {
                assert_eq!(describe(document.value()), describe(&wanted));
            } else if let Op::Set(path, value) = &op
                && !matches!(wanted.at(parents), Some(Value::List(_)))
                && let Some(stored) = document.value().at(path)
            {
                assert_eq!(describe(stored).len(), describe(value).len(), "{op:?}");
            }
            with_references += usize::from(is_shared);
            files.push(document.bytes().to_vec());
            descriptions.push(describe(document.value()));
        }
    });
    assert!(files.len() > 1000 && with_references > 400, "{} and {with_references}", files.len());
    assert_php_reads(&files, &descriptions);
}

#[test]
fn php_reads_what_we_encode() {
    let values = samples(300, properties::map(KINDS, 3));
    let files: Vec<Vec<u8>> = values.iter().map(|value| encode("phpser", value).unwrap()).collect();
    assert_php_reads(&files, &values.iter().map(describe).collect::<Vec<String>>());
}

#[test]
fn properties_keep_their_visibility_and_objects_their_identity() {
    let cart = open("phpser", CART);
    let object = json(r#"{"items": ["tea", "café"], "total:protected": 4.5, "id:Cart:private": 7}"#);
    let Value::Map(object) = object else { unreachable!() };
    let object = Value::Map(object.with_class(Some("Cart".into())));
    assert_eq!(cart.value().at(&path("again")), Some(&object));
    assert!(CART.contains(std::str::from_utf8(&encode("phpser", &object).unwrap()).unwrap()));
    assert_eq!(edited_text("phpser", CART, &[set("again/id:Cart:private", "8")]), CART.replace("i:7;", "i:8;"));

    let check = r#"class Cart { public $items; protected $total; private $id; function id() { return $this->id; } }
        $v = unserialize(stream_get_contents(STDIN));
        echo json_encode([array_keys($v), $v['again']->id(), ($v['cart'] ?? null) === $v['again']]);"#;
    let mut with_first: Map = Map::from_iter([("first", json("[1, 2]"))]);
    cart.value().children().for_each(|(key, value)| _ = with_first.insert(key.to_string(), value.clone()));
    let renumbered = edit(&cart, &[Op::Set(Vec::new(), Value::Map(with_first))]).unwrap();
    assert_eq!(php(check, renumbered.bytes()), br#"[["first","cart","again","sparse","ok"],7,true]"#);
    assert_eq!(php(check, edit(&cart, &[remove("cart")]).unwrap().bytes()), br#"[["again","sparse","ok"],7,false]"#);
}

#[test]
fn a_public_name_that_looks_scoped_stays_public() {
    let text = r#"O:8:"stdClass":2:{s:11:"a:protected";i:1;s:18:"a:protected:public";i:2;}"#;
    let document = open("phpser", text);
    assert_eq!(document.value().at(&path("a:protected:public")), Some(&json("1")));
    assert_eq!(encode("phpser", document.value()).unwrap(), text.as_bytes());
}

#[test]
fn variables_bound_by_reference_change_together() {
    let text = r#"a:3:{s:1:"x";i:0;s:1:"a";i:1;s:1:"b";R:3;}"#;
    assert_eq!(edited_text("phpser", text, &[set("b", "2"), remove("x")]), r#"a:2:{s:1:"a";i:2;s:1:"b";R:2;}"#);
    assert_eq!(edited_text("phpser", text, &[set("a", "2"), set("b", "2")]), text.replace("i:1;", "i:2;"));
    assert_refused(edit(&open("phpser", text), &[set("a", "2"), set("b", "3")]), "key b: is a reference");
    let both = edited_text("phpser", CART, &[set("cart/total:protected", "1.5"), set("again/items/0", r#""tee""#)]);
    assert_eq!(both, CART.replace("4.5", "1.5").replace("tea", "tee"));
}

#[test]
fn an_enum_case_changes_under_one_key_only() {
    let text = r#"a:2:{i:0;E:11:"Suit:Hearts";i:1;r:2;}"#;
    let changed = edited_text("phpser", text, &[set("0/__CASE__", r#""Spades""#)]);
    assert_eq!(changed, r#"a:2:{i:0;E:11:"Suit:Spades";i:1;E:11:"Suit:Hearts";}"#);
}

#[test]
fn references_count_the_values_inside_a_custom_object() {
    let class = r#"class Bag implements Serializable { public $held = [1, [2]];
        function serialize() { return serialize($this->held); } function unserialize($s) { $this->held = unserialize($s); } }"#;
    let written = php(&format!("{class} $o = (object) ['n' => 1]; echo serialize([0, new Bag, $o, $o]);"), b"");
    let changed = edit(&open("phpser", written), &[remove("0"), set("3/n", "2")]).unwrap();
    let check = "$v = unserialize(stream_get_contents(STDIN)); echo json_encode([$v, $v[1] === $v[2]]);";
    assert_eq!(php(&format!("{class} {check}"), changed.bytes()), br#"[[{"held":[1,[2]]},{"n":2},{"n":2}],true]"#);

    let inner_reference = open("phpser", r#"a:3:{i:0;i:5;i:1;O:1:"A":0:{}i:2;C:3:"Bag":4:{r:3;}}"#);
    assert_refused(edit(&inner_reference, &[remove("0")]), "would renumber references");
    assert!(edit(&inner_reference, &[set("0", "6")]).is_ok());
    assert_refused(
        try_open("phpser", r#"a:3:{i:0;C:1:"A":6:{x:i:0;}i:1;O:1:"B":0:{}i:2;r:4;}"#),
        "only PHP can follow",
    );
}

#[test]
fn latin1_keys_keep_their_bytes() {
    let document = open("phpser", b"a:2:{s:4:\"caf\xe9\";i:1;s:1:\"m\";a:0:{}}\n");
    let changed = edit(&document, &[set("café", "2"), set("m", r#"{"café": 3}"#)]).unwrap();
    assert_eq!(changed.bytes().as_ref(), b"a:2:{s:4:\"caf\xe9\";i:2;s:1:\"m\";a:1:{s:4:\"caf\xe9\";i:3;}}\n");
}

#[test]
fn cycles_bombs_and_damage_are_refused() {
    let cycle = php("$o = new stdClass; $o->list = [$o]; echo serialize(['top' => $o]);", b"");
    assert_refused(try_open("phpser", cycle), "key top/list/0: refers to a value that contains it");
    let bomb =
        php("$o = 1; for ($n = 0; $n < 40; $n++) $o = (object) ['a' => $o, 'b' => $o]; echo serialize($o);", b"");
    assert_eq!(try_open("phpser", bomb).err().unwrap().kind(), ErrorKind::TooLarge);
    assert_refused(try_open("phpser", r#"a:1:{s:1:"k";s:3:"café";}"#), "key k: at byte 21, expected");
    assert_refused(try_open("phpser", "a:99999999999:{"), "cut off");
    assert_refused(encode("phpser", &json(r#"{"n": [9223372036854775808]}"#)), "key n/0: PHP's integers");
    with_daemon_stack(|| {
        let nested = |depth: usize| format!("{}N;{}", "a:1:{i:0;".repeat(depth), "}".repeat(depth));
        assert_eq!(open("phpser", nested(MAX_DEPTH)).value().depth(), MAX_DEPTH);
        assert_refused(try_open("phpser", nested(MAX_DEPTH + 1)), "nested deeper");
    });
}

#[test]
fn an_edited_view_keeps_what_php_cannot_tell_apart() {
    let value = json(r#"{"numbered": {"0": "a", "1": {}}, "emptied": {"k": 1}, "rows": [{}, {"n": 1, "m": {}}]}"#);
    let shown = open("phpser", view("phpser", &value).unwrap());
    let saved =
        edit(&shown, &[set("numbered/0", r#""b""#), remove("emptied/k"), remove("rows/0"), set("rows/1/n", "2")]);
    let wanted = json(r#"{"numbered": {"0": "b", "1": {}}, "emptied": {}, "rows": [{"n": 2, "m": {}}]}"#);
    assert_eq!(save_view("phpser", &value, saved.unwrap().bytes()).unwrap(), wanted);
}
