//! Command lines that are nearly right: each runs, or is answered with what to type.

use crate::mock::MockServer;
use crate::support::client::Client;
use crate::support::process::{Process, hashmask, run};
use crate::support::wait_until;

#[test]
fn a_mistake_is_answered_with_what_to_type() {
    let local = "local --listen 127.0.0.1:0 --node-port 0";
    for (arguments, advice) in [
        (
            "-m 64 -p 11212",
            "Try: hashmask local --nodes 1 --backups 0 --node-port 0 --memory 64M --listen 127.0.0.1:11212",
        ),
        (
            "proxy --servers a:1 -m 64",
            "give --memory to each `hashmask node`",
        ),
        ("-v", "hashmask --version"),
        ("proxy -d -c a.yml", "setsid -f"),
        ("proxy -c a.yml -s 22223", "--admin 127.0.0.1:22223"),
        ("--servers a:1", "Try: hashmask proxy --servers a:1"),
        ("proxy --servers a:1 b:2", "with no space: a:1,b:2"),
        (&format!("{local} --memory 8192"), "write --memory 8192M"),
        (&format!("{local} --max-item-size 2"), "write 2M"),
    ] {
        let said = run(arguments).unwrap_err();
        assert!(said.contains(advice), "{arguments}: {said}");
    }
    let slow = Process::local("--nodes 1 --move-rate 64");
    assert!(
        slow.log().contains("write --move-rate 64M"),
        "{}",
        slow.log()
    );
}

#[test]
fn the_command_that_is_offered_for_memcacheds_flags_runs() {
    let said = run("-m 8 -p 0 -l 127.0.0.1 -c 7 -I 2m -t 1 -u nobody --node-port 0").unwrap_err();
    let local = Process::start(said.split_once("Try: hashmask ").unwrap().1);
    let mut client = Client::connect(&local.address("proxy"));
    assert_eq!(
        (client.stat("max_connections"), client.stat("threads")),
        (7, 1)
    );
    wait_until("a large item to be stored", || {
        client.set("key", &"v".repeat(1_500_000)) == "STORED"
    });
}

#[test]
fn cluster_verbs_work_without_the_word_cluster() {
    let local = Process::local("--nodes 1");
    let node = local.address("node");
    for verb in ["status", "map", "--json locate key"] {
        let said = run(&format!("{verb} --cluster {node}")).unwrap();
        assert!(said.contains(&node), "{said}");
    }
    assert!(run("drain").unwrap_err().contains("<NODE>"));
}

#[test]
fn a_file_can_be_checked_in_any_of_the_usual_ways() {
    let path = format!(
        "{}/tests/data/config/twemproxy.yml",
        env!("CARGO_MANIFEST_DIR")
    );
    let check = |words: &str| {
        let output = hashmask()
            .args(words.split(' '))
            .arg(&path)
            .output()
            .unwrap();
        assert!(output.status.success(), "{words}");
        output.stdout
    };
    for words in [
        "check --config",
        "check -c",
        "proxy -t -c",
        "--test-conf --conf-file",
    ] {
        assert_eq!(check(words), check("check"), "{words}");
    }
    assert!(
        run("-t -c absent.yml")
            .unwrap_err()
            .contains("absent.yml: cannot be read")
    );
}

#[test]
fn a_space_for_a_comma_is_warned_of_and_the_servers_are_logged() {
    let [one, other] = [(); 2].map(|()| MockServer::start());
    let start = |separator: &str| {
        let mut command = hashmask();
        command.args(["proxy", "--listen", "127.0.0.1:0", "--servers"]);
        command.arg([one.address.as_str(), &other.address].join(separator));
        crate::signals::Background::spawn(&mut command).finish()
    };
    let said = start(" ");
    assert!(
        said.contains(&format!("is one server, {}, with the name", one.address)),
        "{said}"
    );
    assert!(
        said.contains(&format!(
            "servers=\"{} named {}\"",
            one.address, other.address
        )),
        "{said}"
    );
    let said = start(", ");
    assert!(!said.contains("is one server"), "{said}");
    assert!(
        said.contains(&format!("servers=\"{}, {}\"", one.address, other.address)),
        "{said}"
    );
}
