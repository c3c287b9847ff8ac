//! The commands that need no mount, on files in etcd.

use crate::cluster::Cluster;
use crate::support::eventually;
use crate::support::mount::Mount;

#[test]
fn commands_share_a_file_with_each_other_and_with_a_mount() {
    let cluster = Cluster::start(1);
    cluster.put("state/sub/app.yaml", "n: 0  # counted\nold: x\n");
    let mut mount = Mount::unmounted(&[]);
    mount.start_on(&cluster.url("state"), &["--etcd-timeout", "30s"]);
    let script = format!(
        r#"url={}; run() {{ persistfs "$@" --etcd-timeout 30s; }}
        /bin/echo 1 > mnt/sub/app/by_mount
        add() {{ until n=$(run get $url n) && run set $url n=$((n + 1)) --if n=$n 2> /dev/null; do :; done; }}
        for _ in 1 2 3; do (add; add; add) & done; wait
        run del $url old; run unpack $url keys; echo 2 > keys/by_mount; run pack keys $url
        run pack keys ${{url%app.yaml}}new.json; run get ${{url%app.yaml}}new.json n
        run get ${{url%app.yaml}}none.json 2> /dev/null || echo $?"#,
        cluster.url("state/sub/app.yaml")
    );
    assert_eq!(mount.sh(&script), "9\n5\n");
    assert_eq!(cluster.get("state/sub/app.yaml").unwrap(), b"n: 9  # counted\nby_mount: 2\n");
    assert!(cluster.all_keys("state/sub/.persistfs").is_empty(), "records belong under the mounts' prefix");
    eventually("the mount shows it", || mount.read("sub/app/by_mount") == "2\n");
}
