//! Lines as messages: their lengths, other programs' messages, expiry, and the layout.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::proxy::Proxy;
use super::*;
use crate::servers::Servers;
use crate::support::eventually;

const SUBJECT: &str = "p.logs.e.log";
const WAY_ON: &str = "write first, begin or end";

fn size(log: &Log) -> u64 {
    log.stored().current().unwrap().unwrap().size
}

fn purge_before(servers: &Servers, sequence: u64) {
    servers.call(&format!("STREAM.PURGE.{}", servers.stream_of(SUBJECT)), json!({"seq": sequence}));
}

#[test]
fn every_offset_and_position_agrees_with_a_model_on_any_mount() {
    let (servers, mut random) = (Servers::start_with(1, "max_payload: 64KB"), fastrand::Rng::with_seed(21));
    let logs = [(); 2].map(|()| open(&servers.url("p")));
    let (mut model, mut acknowledged) = (String::from("start\n"), 0);
    append(&logs[0], &model);
    for round in 0..60 {
        let line =
            |random: &mut fastrand::Rng| format!("{round}{}", "x".repeat(random.choice([0, 9, 500, 150_000]).unwrap()));
        let log = &logs[random.usize(..2)];
        if round % 4 == 0 {
            let message = random.choice(["", "bare", "two\nlines", "ended\n"]).unwrap();
            servers.publish(SUBJECT, "", message.as_bytes());
            model += &format!("{}\n", message.strip_suffix('\n').unwrap_or(message));
        }
        let lines: String = (0..random.usize(1..9)).map(|_| line(&mut random) + "\n").collect();
        append(log, &lines);
        model += &lines;

        let fresh = (round % 10 == 9).then(|| open(&servers.url("p")));
        let log = fresh.as_ref().unwrap_or(&logs[random.usize(..2)]);
        let count = random.usize(..=model[acknowledged..].lines().count().min(7));
        order(log, "a", &format!("+{count}"));
        acknowledged += model[acknowledged..].split_inclusive('\n').take(count).map(str::len).sum::<usize>();
        assert_eq!(log.lag("a").unwrap() as usize, model.len() - acknowledged, "round {round}");
        let mut text =
            log.stored().open_text(log.stored().create(log.stored().access().unwrap()).unwrap()).unwrap().unwrap();
        assert_eq!(text.meta().unwrap().size as usize, model.len());
        for offset in [random.usize(..model.len()), random.usize(..model.len())] {
            let mut buffer = [0; 70_000];
            let count = text.read_at(&mut buffer, offset as u64).unwrap();
            assert!(buffer[..count] == model.as_bytes()[offset..model.len().min(offset + 70_000)], "round {round}");
        }
    }
    assert!(unread(&logs[1], "a") == model[acknowledged..]);
}

#[test]
fn a_new_mount_measures_a_long_log_without_fetching_it() {
    let servers = Servers::start(1);
    let (log, lines) = (open(&servers.url("p")), "0123456\n".repeat(16 << 10));
    log.stored().create(log.stored().access().unwrap()).unwrap();
    assert_eq!(size(&log), 0);
    let mut appender = log.appender(None).unwrap();
    (0..240).for_each(|_| appender.write(lines.as_bytes()).unwrap());
    appender.finish().unwrap();
    order(&log, "a", "end");
    let proxy = Proxy::start(&servers);
    let other = open(&proxy.url("p"));
    let mut text = other.stored().open_text(other.stored().current().unwrap().unwrap().identity).unwrap().unwrap();
    assert_eq!((size(&other), text.read_at(&mut [0; 100], (30 << 20) - 8).unwrap()), (30 << 20, 8));
    assert!(proxy.received() < 7 << 20, "{}", proxy.received());
}

#[test]
fn reading_ahead_keeps_to_messages_of_any_size_and_to_its_own_stream() {
    let servers = Servers::start(1);
    let (log, mut model) = (open(&servers.url("p")), String::new());
    let fill = |letter: &str, model: &mut String| {
        // Fetches are planned by the size of the messages before them.
        for (count, lines) in [(60, 600), (14, 9000), (40, 1), (12, 4000)] {
            for _ in 0..count {
                let text = format!("{letter}{:098}\n", model.len()).repeat(lines);
                append(&log, &text);
                *model += &text;
            }
        }
    };
    fill("a", &mut model);
    assert!(unread(&log, "a") == model);
    let mut reader = log.read_client("a", None, 1).unwrap();
    assert_eq!(reader.read_at(0, 1).unwrap(), b"a");
    log.stored().remove().unwrap();
    fill("b", &mut String::new());
    fails(reader.read_at(1, 1 << 20), ErrorKind::Unavailable, "removed while it was being read");
}

#[test]
fn lines_that_are_gone_fail_the_read_with_the_cause_and_the_way_on() {
    let servers = Servers::start_with(1, "max_payload: 16KB");
    let log = open(&servers.url("p"));
    for lines in ["1\n2\n".to_owned(), format!("{}\n", "x".repeat(40_000)), "4\n".into()] {
        append(&log, lines);
    }
    [("behind", "+1"), ("done", "end")].iter().for_each(|(client, command)| order(&log, client, command));
    unread(&log, "looked");
    let mut slow = log.read_client("behind", None, 1).unwrap();
    // This leaves the second half of the long line.
    purge_before(&servers, 3);
    fails(slow.read_at(0, 100), ErrorKind::Unavailable, "expired or were purged");
    assert!(fails(try_unread(&log, "behind"), ErrorKind::Unavailable, "expired or were purged").contains(WAY_ON));
    fails(try_unread(&log, "looked"), ErrorKind::Unavailable, "expired or were purged");
    order(&log, "behind", "first");
    assert_eq!([unread(&log, "behind"), unread(&log, "new"), unread(&log, "done")], ["4\n", "4\n", ""]);
    purge_before(&servers, 6);
    append(&log, "5\n");
    assert_eq!((unread(&log, "done"), size(&log)), ("5\n".into(), 2));

    // A copy of the stream's settings gives it the same identity, and its numbers start again.
    let stream = servers.stream_of(SUBJECT);
    let config = servers.call(&format!("STREAM.INFO.{stream}"), json!({}))["config"].clone();
    servers.call(&format!("STREAM.DELETE.{stream}"), Value::Null);
    servers.call(&format!("STREAM.CREATE.{stream}"), config);
    for _ in 0..7 {
        assert!(fails(try_unread(&log, "done"), ErrorKind::Unavailable, "made again").contains(WAY_ON));
        servers.publish(SUBJECT, "", b"other");
    }
    servers.call(&format!("STREAM.DELETE.{stream}"), Value::Null);
    append(&log, "anew\n");
    assert!(fails(try_unread(&log, "done"), ErrorKind::Unavailable, "removed and made again").contains(WAY_ON));
    order(&log, "done", "begin");
    assert_eq!(unread(&log, "done"), "anew\n");
}

#[test]
fn the_limits_on_age_and_size_drop_the_oldest_lines() {
    let servers = Servers::start(1);
    let options = NatsOptions { max_bytes: Some(100_000), ..with_timeout(60) };
    let log = log_in(&try_connect(&servers.url("p"), &options).unwrap(), "e.log");
    let mut appender = log.appender(None).unwrap();
    (0..30_000).for_each(|number| appender.write(format!("{number:07}\n").as_bytes()).unwrap());
    appender.finish().unwrap();
    let kept = unread(&log, "a");
    assert!((60_000..100_000).contains(&kept.len()), "{}", kept.len());
    assert!(kept.lines().rev().zip((0..30_000).rev()).all(|(line, number)| line.parse() == Ok(number)));
    fails(try_append(&log, "x".repeat(100_000)), ErrorKind::TooLarge, "size limit");

    let options = NatsOptions { max_age: Some(Duration::from_secs(1)), ..with_timeout(60) };
    let log = log_in(&try_connect(&servers.url("p"), &options).unwrap(), "brief.log");
    append(&log, "1\n");
    eventually("the line expires", || size(&log) == 0);
}

#[test]
fn any_path_and_prefix_can_be_used_and_others_see_the_log() {
    let servers = Servers::start(1);
    let [ours, theirs, apart] =
        ["a.b/c", "a.b/c", "a-b-c"].map(|prefix| try_connect(&servers.url(prefix), &with_timeout(60)).unwrap());
    let long = format!("{0}/{0}.log", "n".repeat(250));
    let paths = ["e.log", "e-log", "E.log", "sub/.é *>%41..log.", &long];
    paths.iter().for_each(|path| append(&log_in(&ours, path), path));
    for path in paths {
        eventually(path, || theirs.exists(Path::new(path)));
        assert_eq!(unread(&log_in(&theirs, path), "a"), format!("{path}\n"));
    }
    assert_eq!(theirs.list(Path::new("")).unwrap().unwrap(), ["E.log", "e-log", "e.log"]);
    assert_eq!(theirs.folders(Path::new("")), [&long[..250], "sub"]);
    assert_eq!(apart.list(Path::new("")).unwrap().unwrap().len(), 0);
    log_in(&theirs, "e.log").stored().remove().unwrap();
    eventually("the log is gone", || !ours.exists(Path::new("e.log")));
}

/// Stores the streams and messages of a sample.
fn restore(servers: &Servers, sample: &Value) {
    for stream in sample.as_array().unwrap() {
        servers
            .call(&format!("STREAM.CREATE.{}", stream["config"]["name"].as_str().unwrap()), stream["config"].clone());
        for message in stream["messages"].as_array().unwrap() {
            let field = |name: &str| message[name].as_str().unwrap_or_default();
            servers.publish(field("subject"), field("headers"), field("data").as_bytes());
        }
    }
}

#[test]
fn version_1_of_the_layout_opens_and_is_what_is_written() {
    let sample: Value = serde_json::from_str(include_str!("../../samples/logs/nats-1.json")).unwrap();
    let servers = Servers::start(1);
    restore(&servers, &sample);
    let log = log_in(&try_connect(&servers.url("shop"), &with_timeout(60)).unwrap(), "eu/orders.log");
    assert_eq!(unread(&log, "new"), "1\n2\na long line\nforeign\n");
    assert_eq!(
        (log.stored().clients().unwrap(), unread(&log, "billing")),
        (vec!["billing".into()], "2\na long line\nforeign\n".into())
    );
    assert!(log.stored().try_lock_consumer("billing").unwrap().is_none());

    let fresh = Servers::start(1);
    append(&log_in(&try_connect(&fresh.url("shop"), &with_timeout(60)).unwrap(), "eu/orders.log"), "1\n");
    for stream in sample.as_array().unwrap() {
        let name = stream["config"]["name"].as_str().unwrap();
        let written = fresh.call(&format!("STREAM.INFO.{name}"), json!({}))["config"].clone();
        for (key, value) in stream["config"].as_object().unwrap().iter().filter(|(key, _)| *key != "metadata") {
            assert_eq!(written[key], *value, "{key}");
        }
    }
    let version = fresh.call("STREAM.MSG.GET.KV_persistfs_shop", json!({"last_by_subj": "$KV.persistfs_shop.version"}));
    assert_eq!(version["message"]["data"], STANDARD.encode("1"));
    fresh.publish("$KV.persistfs_shop.version", "", b"2");
    fails(try_connect(&fresh.url("shop"), &with_timeout(60)), ErrorKind::Unsupported, "layout version 2");
}
