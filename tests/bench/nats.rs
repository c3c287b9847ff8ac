//! Logs on one NATS server on loopback, against async-nats used directly, and what a log, a client
//! and a mount cost the server.

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use async_nats::Client;
use bytes::Bytes;
use futures_util::StreamExt;
use serde_json::{Value, json};

use crate::documents::write_log;
use crate::measure::{Amount, Target, in_turns, peak_memory, row, run, store, time};
use crate::servers::Servers;
use crate::support::mount::Mount;

/// What a mount gathers for one message.
const MESSAGE_BYTES: usize = 512 << 10;
const UNDER_WAY: usize = 16;

fn mounted(servers: &Servers) -> Mount {
    let mut mount = store(&[]);
    mount.start(&["--logs", &servers.url("p")]);
    mount
}

async fn publish_all(client: &Client, text: &Bytes, size: usize, under_way: usize) {
    let inbox = client.new_inbox();
    let mut acknowledgements = client.subscribe(inbox.clone()).await.unwrap();
    let count = text.len().div_ceil(size);
    for index in 0..count + under_way {
        if index >= under_way {
            assert!(!acknowledgements.next().await.unwrap().payload.starts_with(b"{\"error"));
        }
        if index < count {
            let message = text.slice(index * size..text.len().min((index + 1) * size));
            client.publish_with_reply("direct", inbox.clone(), message).await.unwrap();
        }
    }
}

/// Through a pull consumer that always has two requests waiting.
async fn read_all(client: &Client, bytes: usize) {
    let config = json!({"stream_name": "direct", "config": {"ack_policy": "none", "mem_storage": true}});
    let made = client.request("$JS.API.CONSUMER.CREATE.direct", config.to_string().into()).await.unwrap();
    let name = serde_json::from_slice::<Value>(&made.payload).unwrap()["name"].as_str().unwrap().to_owned();
    let (next, inbox) = (format!("$JS.API.CONSUMER.MSG.NEXT.direct.{name}"), client.new_inbox());
    let mut messages = client.subscribe(inbox.clone()).await.unwrap();
    let ask = || client.publish_with_reply(next.clone(), inbox.clone(), UNDER_WAY.to_string().into());
    ask().await.unwrap();
    for index in 0..bytes.div_ceil(MESSAGE_BYTES) {
        if index % UNDER_WAY == 0 {
            ask().await.unwrap();
        }
        assert!(!messages.next().await.unwrap().payload.is_empty());
    }
}

pub fn logs() {
    let (servers, runtime) =
        (Servers::start(1), tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap());
    let (mount, client) = (mounted(&servers), runtime.block_on(async_nats::connect(servers.address(0))).unwrap());
    write_log(&mount.root.join("lines"), 1_000_000);
    let text = Bytes::from(std::fs::read(mount.root.join("lines")).unwrap());
    servers.call("STREAM.CREATE.direct", json!({"name": "direct", "subjects": ["direct"]}));
    let append = || run(&mount.root, &["sh", "-c", "cat lines >> mnt/e.log"]);
    let [ours, direct] = in_turns(
        5,
        [
            &mut || {
                mount.sh("rm -f mnt/e.log; touch mnt/e.log");
                append()
            },
            &mut || {
                servers.call("STREAM.PURGE.direct", Value::Null);
                time(|| runtime.block_on(publish_all(&client, &text, MESSAGE_BYTES, UNDER_WAY)))
            },
        ],
    );
    row("NATS: appending 1,000,000 lines, 95 MB", ours, "async-nats", direct, Target::Within(2.0));
    let read = |mount: &Mount| run(&mount.mnt, &["cat", "e.log.in/a"]);
    let [ours, direct] =
        in_turns(5, [&mut || read(&mount), &mut || time(|| runtime.block_on(read_all(&client, text.len())))]);
    row("A client reads them", ours, "async-nats", direct, Target::Within(2.0));

    (0..10).for_each(|_| _ = append());
    read(&mount);
    let size = Amount::Bytes(11.0 * text.len() as f64);
    row(
        "Peak memory after appending and reading 1 GB",
        peak_memory(&mount),
        "the log",
        size,
        Target::UnderBytes(100e6),
    );

    let one_line = Bytes::from_static(b"one line\n");
    let mut append_line = || {
        time(|| {
            std::fs::File::options().append(true).open(mount.mnt.join("e.log")).unwrap().write_all(&one_line).unwrap()
        })
    };
    let mut acknowledge = || time(|| std::fs::write(mount.mnt.join("e.log.pos/a"), "+1").unwrap());
    let mut publish = || time(|| runtime.block_on(publish_all(&client, &one_line, MESSAGE_BYTES, 1)));
    mount.sh("echo end > mnt/e.log.pos/a");
    let [line, acknowledgement, direct] = in_turns(201, [&mut append_line, &mut acknowledge, &mut publish]);
    row("Opening a log, appending a line and closing it", line, "one publish", direct, Target::None);
    row("Moving a client by a line", acknowledgement, "one publish", direct, Target::None);
    costs();
}

/// The mean over three servers of what `read` takes from a process's folder in `/proc`.
fn for_each_server(servers: &Servers, read: impl Fn(&Path) -> f64) -> f64 {
    (0..3).map(|server| read(Path::new(&format!("/proc/{}", servers.pid(server))))).sum::<f64>() / 3.0
}

fn field(file: &Path, index: usize) -> Option<f64> {
    std::fs::read_to_string(file).ok()?.split(' ').nth(index)?.parse().ok()
}

/// A server's processor time during `work`, and how long that took.
fn server_time(servers: &Servers, work: impl FnOnce()) -> (f64, f64) {
    let of_threads = |process: &Path| {
        let threads = process.join("task").read_dir().unwrap().flatten();
        threads.filter_map(|thread| field(&thread.path().join("schedstat"), 0)).sum::<f64>() / 1e9
    };
    let before = for_each_server(servers, of_threads);
    let took = time(work);
    (for_each_server(servers, of_threads) - before, took)
}

/// The share of a core that a server uses, once what was just started has settled.
fn steady_load(servers: &Servers) -> f64 {
    std::thread::sleep(Duration::from_secs(5));
    let (used, took) = server_time(servers, || std::thread::sleep(Duration::from_secs(10)));
    used / took
}

/// On each of three servers, which has a replica of everything and a third of the leaders.
fn costs() {
    const LOGS: usize = 200;
    const FOLLOWERS: usize = 10;
    const LISTINGS: usize = 3000;
    const CHANGES: usize = 500;
    let servers = Servers::start(3);
    let mount = mounted(&servers);
    let report =
        |what: &str, amount: &dyn std::fmt::Display| println!("| One of three NATS servers: {what} | {amount} | | | |");
    let memory = || for_each_server(&servers, |process| field(&process.join("statm"), 1).unwrap() * 4096.0);
    let (load, memory_before) = (steady_load(&servers), memory());

    let each_change = |what: &str, path: &str, text: &str| {
        let change = |_| {
            std::fs::File::options()
                .create(true)
                .append(true)
                .open(mount.mnt.join(path))
                .unwrap()
                .write_all(text.as_bytes())
                .unwrap()
        };
        let (used, took) = server_time(&servers, || (0..CHANGES).for_each(change));
        report(&format!("processor time for {what}"), &Amount::Seconds(used - load * took).per(CHANGES));
    };
    each_change("a line that is appended by itself", "e.log", "one line\n");
    each_change("moving a client by a line", "e.log.pos/a", "+1\n");

    let each_second = |what: &str, added: f64, count: usize| {
        report(&format!("processor time each second for {what}"), &Amount::Seconds(added).per(count));
    };
    mount.sh(&format!("for n in $(seq {LOGS}); do echo 1 >> mnt/$n.log; done"));
    let idle_load = steady_load(&servers);
    each_second("an idle log", idle_load - load, LOGS);
    report("memory for an idle log", &format!("{:.0} kB", (memory() - memory_before) / LOGS as f64 / 1e3));
    let follow = |number| {
        let log = format!("mnt/{number}.log");
        mount.command("persistfs").args(["consume", &log, "a", "--follow", "--", "true"]).spawn().unwrap()
    };
    let followers: Vec<_> = (1..=FOLLOWERS).map(follow).collect();
    each_second("a waiting `consume --follow`", steady_load(&servers) - idle_load, FOLLOWERS);
    for mut follower in followers {
        rustix::process::kill_process(rustix::process::Pid::from_child(&follower), rustix::process::Signal::TERM)
            .unwrap();
        follower.wait().unwrap();
    }

    // A mount's one listing in two seconds is far less than the idle logs' load varies by, so the
    // request is repeated without a pause.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let client = runtime.block_on(async_nats::connect(servers.address(0))).unwrap();
    let list = |_| {
        let request = client.request("$JS.API.STREAM.NAMES", json!({"subject": "p.logs.>"}).to_string().into());
        let answer: Value = serde_json::from_slice(&runtime.block_on(request).unwrap().payload).unwrap();
        assert_eq!(answer["total"], LOGS + 1);
    };
    let (used, took) = server_time(&servers, || (0..LISTINGS).for_each(list));
    let each = Amount::Seconds(used - idle_load * took).per(LISTINGS);
    report(&format!("processor time for listing {LOGS} logs, as each mount does every 2 s"), &each);
}
