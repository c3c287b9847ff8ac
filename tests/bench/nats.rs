//! Logs on one NATS server on loopback, against async-nats used directly, and what a log, a client
//! and a mount cost the server.

use std::io::Write;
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

/// The server's processor time in each second of a while, and then its resident memory.
fn load_of(servers: &Servers) -> (f64, f64) {
    const SECONDS: u64 = 10;
    let process = format!("/proc/{}", servers.pid(0));
    let nanoseconds = || {
        let threads = std::fs::read_dir(format!("{process}/task")).unwrap().flatten();
        let texts = threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("schedstat")).ok());
        texts.map(|text| text.split(' ').next().unwrap().parse::<f64>().unwrap()).sum::<f64>()
    };
    let before = nanoseconds();
    std::thread::sleep(Duration::from_secs(SECONDS));
    let pages =
        std::fs::read_to_string(format!("{process}/statm")).unwrap().split(' ').nth(1).unwrap().parse::<f64>().unwrap();
    ((nanoseconds() - before) / 1e9 / SECONDS as f64, pages * 4096.0)
}

/// On the first of three servers, which has a replica of everything and a third of the leaders.
fn costs() {
    const LOGS: usize = 100;
    const OTHERS: usize = 12;
    let servers = Servers::start(3);
    let mount = mounted(&servers);
    let mut before = load_of(&servers);
    let mut report = |what: &str, count: usize| {
        let now = load_of(&servers);
        let (work, memory) = ((now.0 - before.0) / count as f64, (now.1 - before.1) / count as f64);
        println!(
            "| A server's work each second, and its memory, for {what} | {}, {:.0} kB | | | |",
            Amount::Seconds(work),
            memory / 1e3
        );
        before = now;
    };
    mount.sh(&format!("for n in $(seq {LOGS}); do echo 1 >> mnt/$n.log; done"));
    report("an idle log", LOGS);
    let _mounts: Vec<Mount> = (0..OTHERS).map(|_| mounted(&servers)).collect();
    report(&format!("an idle mount of {LOGS} logs"), OTHERS);
    let follow = |number| {
        mount
            .command("persistfs")
            .args(["consume", &format!("mnt/{number}.log"), "a", "--follow", "--", "true"])
            .spawn()
            .unwrap()
    };
    let followers: Vec<_> = (1..=OTHERS).map(follow).collect();
    report("a waiting `consume --follow`", OTHERS);
    for mut follower in followers {
        rustix::process::kill_process(rustix::process::Pid::from_child(&follower), rustix::process::Signal::TERM)
            .unwrap();
        follower.wait().unwrap();
    }
}
