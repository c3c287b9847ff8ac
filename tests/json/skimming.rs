//! The quick check of small containers must never change a verdict. It needs a kilobyte of text
//! ahead, so a short text is read without it, and the same text with spaces after it is read with it.

use fastrand::Rng;
use persistfs::limits::MAX_DEPTH;

use crate::editing::{open, refusal, try_open};
use crate::support::values::{json, path};

const RECORD: &str = "{\"a\": [0, -1.5e+3, 10E2, true,false, null, {}, [ ]],\r\n\t\"b\":\"é \\\\ \\\" [{\", \"\": \"\", \
    \"a key of some length 1\": {\"a\": 1, \"ab\": 2},\n                     \"a key of some length 2\": \"longer than a stride\"}";

fn padded(text: &str) -> String {
    format!("{text}{}", " ".repeat(2000))
}

#[test]
fn damaged_records_get_the_same_verdict_and_warnings() {
    let (mut rng, mut verdicts) = (Rng::with_seed(1), [0; 3]);
    for _ in 0..10_000 {
        let mut text: Vec<char> = RECORD.chars().collect();
        for _ in 0..rng.usize(1..3) {
            let (at, new) =
                (rng.usize(..text.len()), char::from(*rng.choice(b"{}[],:\"\\/012-+.eabu \n\t\0\x0b\x1f").unwrap()));
            text.splice(at..at + rng.usize(..2), rng.bool().then_some(new));
        }
        let text = String::from_iter(text);
        let verdict = |text: &str| try_open(text).ok().map(|doc| (doc.value().clone(), doc.warnings().to_vec()));
        let expected = verdict(&text);
        assert_eq!(verdict(&padded(&text)), expected, "{text}");
        verdicts[expected.map_or(0, |(_, warnings)| 1 + warnings.len().min(1))] += 1;
    }
    assert!(verdicts.iter().all(|count| *count > 3), "refused, clean and with duplicates: {verdicts:?}");
}

#[test]
fn containers_at_the_edge_of_its_reach_and_of_the_depth_limit() {
    for length in 980..1050 {
        for (filler, tail) in [("\"x\"", ",1]"), ("1", "]"), ("[]", ",{\"k\":true}]"), (" ", "0]")] {
            let middle = &filler[filler.len() / 2..][..1].replace(']', " ");
            let (front, back) = filler.split_at(filler.len() / 2);
            let text = format!("[{front}{}{back}{tail}", middle.repeat(length));
            assert_eq!(open(padded(&text)).value(), &json(&text));
            assert!(try_open(padded(&text[..text.len() - 1])).is_err(), "{text}");
        }
    }
    crate::support::with_daemon_stack(|| {
        let nested = |depth| padded(&("[".repeat(depth) + &"]".repeat(depth)));
        assert_eq!(open(nested(MAX_DEPTH)).value().depth(), MAX_DEPTH);
        assert!(refusal(nested(MAX_DEPTH + 1)).contains("nested deeper"));
    });
}

#[test]
fn a_text_that_two_threads_read_has_its_faults_found() {
    let records = |late: &str| {
        let record = |number| if number == 8000 { late } else { RECORD };
        format!("[{}]", Vec::from_iter((0..9000).map(record)).join(","))
    };
    assert_eq!(open(records("[\"[1]\"]")).value().at(&path("8000/0")), Some(&json("\"[1]\"")));
    assert_eq!(open(records(RECORD)).value().at(&path("8999")), Some(open(RECORD).value()));
    assert!(refusal(records("{\"k\": [01]}")).starts_with("line 16001, "));
    assert!(open(records("{\"k\": 1, \"k\": 2}")).warnings()[0].contains("duplicate key"));
}
