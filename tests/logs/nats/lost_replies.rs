//! Lines and positions are stored at most once, and a failure says whether they were.

use super::proxy::Proxy;
use super::*;
use crate::servers::Servers;
use crate::support::eventually;

#[test]
fn a_write_whose_answer_is_lost_takes_effect_once_on_one_server() {
    lose_answers(1);
}

#[test]
fn a_write_whose_answer_is_lost_takes_effect_once_in_a_cluster() {
    lose_answers(3);
}

fn lose_answers(count: usize) {
    let servers = Servers::start_with(count, "max_payload: 16KB");
    servers.wait_until_ready();
    let proxy = Proxy::start(&servers);
    let log = log_in(&try_connect(&proxy.url("p"), &with_timeout(10)).unwrap(), "e.log");
    let long = format!("{}\n", "x".repeat(40_000));
    for (request, lines) in [("second", "first\nsecond\n"), ("Nats-Batch-Commit", &long)] {
        proxy.lose_answer_to(request, false);
        append(&log, lines);
        assert!(proxy.has_lost_it());
    }
    proxy.lose_answer_to("offset: ", false);
    order(&log, "a", "+1");
    assert!(proxy.has_lost_it() && unread(&log, "a") == format!("second\n{long}"));
}

#[test]
fn an_outage_says_what_became_of_the_lines_and_ends_by_itself() {
    let servers = Servers::start(1);
    let (proxy, other) = (Proxy::start(&servers), open(&servers.url("p")));
    append(&other, "0\n");
    let logs = try_connect(&proxy.url("p"), &with_timeout(2)).unwrap();
    let log = log_in(&logs, "e.log");
    assert_eq!(log.stored().current().unwrap().unwrap().size, 2);
    let mut appender = log.appender(None).unwrap();
    appender.write(b"1\n").unwrap();

    proxy.lose_answer_to("in doubt", true);
    appender.write(b"in doubt\n").unwrap();
    fails(log.stored().sync(), ErrorKind::Unavailable, "unknown whether");
    fails(appender.write(b"refused\n"), ErrorKind::Unavailable, "unknown whether");
    fails(appender.sync(), ErrorKind::Unavailable, "unknown whether");
    fails(try_append(&log, "refused\n"), ErrorKind::Unavailable, "nothing was written");
    eventually("the trouble shows", || logs.trouble().is_some_and(|why| why.contains("cannot be reached")));
    assert!(log.stored().current().unwrap().is_some());

    proxy.heal();
    eventually("the trouble ends", || logs.trouble().is_none());
    appender.write(b"2\n").and_then(|()| appender.sync()).unwrap();
    assert_eq!(unread(&other, "a"), "0\n1\nin doubt\n2\n");
}

#[test]
fn a_consumers_lock_is_renewed_and_expires_when_its_holder_is_cut_off() {
    let servers = Servers::start(1);
    let (proxy, other) = (Proxy::start(&servers), open(&servers.url("p")));
    let log = log_in(&try_connect(&proxy.url("p"), &with_timeout(3)).unwrap(), "e.log");
    let is_free = |client: &str| other.stored().try_lock_consumer(client).unwrap().is_some();
    drop(log.stored().try_lock_consumer("a").unwrap().unwrap());
    assert!(is_free("a"));
    let lock = log.stored().try_lock_consumer("a").unwrap().unwrap();
    std::thread::sleep(Duration::from_secs(4));
    assert!(!is_free("a") && is_free("b"));
    lock.check().unwrap();

    proxy.cut();
    let mut successor = None;
    eventually("the lock expires", || successor.insert(other.stored().try_lock_consumer("a").unwrap()).is_some());
    proxy.heal();
    eventually("its holder is told", || lock.check().unwrap_err().to_string().contains("has expired"));
    drop(lock);
    assert!(!is_free("a"));
}
