//! Whole command lines of twemproxy and memcached, and the command that each becomes.

use clap::{CommandFactory, Parser};

use super::*;
use crate::cli::commands::Cli;

fn translated(line: &str) -> Option<TranslatedLine> {
    translate(
        &line.split(' ').map(str::to_owned).collect::<Vec<_>>(),
        &Cli::command(),
    )
}

/// The command that is run or offered, which hashmask must be able to read.
#[track_caller]
fn assert_means(line: &str, program: &str, can_run: bool, command: &str) {
    let translation = translated(line).unwrap_or_else(|| panic!("{line} was not translated"));
    let found = (
        translation.program().name(),
        translation.can_run(),
        translation.words().join(" "),
    );
    assert_eq!(found, (program, can_run, command.to_owned()), "{line}");
    if let Err(error) = Cli::try_parse_from(["hashmask"].into_iter().chain(command.split(' '))) {
        panic!("{line}: {error}");
    }
}

#[test]
fn twemproxys_flags_run_unless_one_would_behave_differently() {
    for (line, can_run, command) in [
        ("proxy -c a.yml", true, "proxy --config a.yml"),
        (
            "-ca.yml -p pid -o log -v 4",
            true,
            "proxy --config a.yml --pid-file pid --log-file log --log-level warn",
        ),
        (
            "--conf-file=a.yml --verbose=11 --output log",
            true,
            "proxy --config a.yml --log-level debug --log-file log",
        ),
        (
            "proxy -c a.yml -m 16384 -i 1000 --threads 2",
            true,
            "proxy --config a.yml --threads 2",
        ),
        (
            "proxy --servers a:1 -o hashmask.log",
            true,
            "proxy --log-file hashmask.log --servers a:1",
        ),
        (
            "-t -c a.yml -d -s 1 --threads 2 --skip-redis-pools",
            true,
            "check --config a.yml --skip-redis-pools",
        ),
        (
            "proxy --test-conf --config a.yml",
            true,
            "check --config a.yml",
        ),
        ("check -c a.yml", true, "check --config a.yml"),
        ("proxy -c a.yml -o", false, "proxy --config a.yml"),
        ("-dc a.yml", false, "proxy --config a.yml"),
        (
            "proxy -c a.yml -s 22222",
            false,
            "proxy --config a.yml --admin 127.0.0.1:22222",
        ),
        (
            "proxy -c a.yml -a 0.0.0.0",
            false,
            "proxy --config a.yml --admin 0.0.0.0:22222",
        ),
        ("proxy -c a.yml -D", false, "proxy --config a.yml"),
    ] {
        assert_means(line, "twemproxy", can_run, command);
    }
}

#[test]
fn memcacheds_flags_are_answered_with_a_command() {
    for (line, command) in [
        ("-m 64", "local --nodes 1 --backups 0 --memory 64M"),
        ("local -S", "local --auth-file FILE"),
        ("local -Z", "local --tls-cert FILE --tls-key FILE"),
        ("-m 1024 -d", "local --nodes 1 --backups 0 --memory 1024M"),
        (
            "-m64 -p 11212 -u memcache -l ::1 -c 10 -I 2m -t 4 -vv -P pid",
            "local --nodes 1 --backups 0 --node-port 0 --memory 64M --listen [::1]:11212 --max-connections 10 \
             --max-item-size 2m --threads 4 --log-level debug --pid-file pid",
        ),
        (
            "local --port=5 --listen=0.0.0.0 --nodes 2",
            "local --listen 0.0.0.0:5 --nodes 2",
        ),
        (
            "local -s cache -a 660 -p 0 -F -X",
            "local --listen ./cache --socket-mode 660 --disable-flush-all --disable-dump",
        ),
        (
            "local -Z -o modern,ssl_chain_cert=c,ssl_key=k,idle_timeout=5",
            "local --tls-cert c --tls-key k --idle-timeout 5s",
        ),
        (
            "node --memory-limit 64 -l a:1 -F",
            "node --memory 64M --listen a:1",
        ),
        (
            "proxy --servers a:1 -p 11212",
            "proxy --listen 127.0.0.1:11212 --servers a:1",
        ),
        (
            "--servers a:1 -p 11212",
            "proxy --listen 127.0.0.1:11212 --servers a:1",
        ),
        (
            "proxy -c a.yml -p 11212",
            "proxy --config a.yml --listen 127.0.0.1:11212",
        ),
        ("local -c a.yml", "local"),
        (
            "proxy --servers a:1 -c 1024",
            "proxy --max-connections 1024 --servers a:1",
        ),
        (
            "proxy --servers a:1 -t 4",
            "proxy --threads 4 --servers a:1",
        ),
        ("proxy --servers a:1 -m 64", "proxy --servers a:1"),
        ("proxy --servers a:1 -o modern", "proxy --servers a:1"),
        (
            "proxy --servers a:1 -v",
            "proxy --log-level debug --servers a:1",
        ),
    ] {
        assert_means(line, "memcached", false, command);
    }
}

#[test]
fn every_flag_is_in_the_manual() {
    let manual = include_str!("../../../../docs/flags.md");
    let (twemproxy, memcached) = manual.split_once("## memcached").unwrap();
    for (table, text) in [(twemproxy::FLAGS, twemproxy), (memcached::FLAGS, memcached)] {
        for flag in table {
            assert!(
                text.contains(&format!("`-{}", flag.short)),
                "-{}",
                flag.short
            );
        }
    }
}

#[test]
fn a_line_without_their_flags_is_left_to_clap() {
    for line in [
        "local --memroy 1G",
        "local --threads 2 --bogus",
        "node -q",
        "plan -m 64",
        "nonsense -m 64",
        "-",
    ] {
        assert!(translated(line).is_none(), "{line}");
    }
}

#[test]
fn an_offered_command_is_safe_to_paste() {
    let words = ["a b", "it's", "$(x)", "", "[::1]:1"].map(str::to_owned);
    assert_eq!(
        shell_line(&words),
        r"hashmask 'a b' 'it'\''s' '$(x)' '' '[::1]:1'"
    );
}
