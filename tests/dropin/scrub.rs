//! Deleting the keys that a change of servers has left behind.

use std::process::Stdio;

use crate::mock::{Behaviour, MockServer};
use crate::support::process::{hashmask, run};
use crate::support::wait_until;
use crate::{ConfiguredProxy, fill_evenly, pool_of};

fn scrub(arguments: &str) -> Result<String, String> {
    run(&format!("scrub {arguments}"))
}

/// Fills one server and then adds another. Returns the keys that still belong on the first.
fn grown(settings: &str) -> (ConfiguredProxy, [MockServer; 2], Vec<String>) {
    let mocks = [(); 2].map(|()| MockServer::start());
    let proxy = ConfiguredProxy::over(&[&mocks[0].address], settings);
    let mut client = proxy.client();
    fill_evenly(&mut client, 300);
    let keys = mocks[0].keys();
    proxy.reload(&pool_of(&[&mocks[0].address, &mocks[1].address], settings));
    let kept: Vec<_> = client
        .gets(&keys)
        .unwrap()
        .into_iter()
        .map(|value| value.key)
        .collect();
    assert!((1..300).contains(&kept.len()));
    (proxy, mocks, kept)
}

#[test]
fn the_command_deletes_exactly_the_strays() {
    let (proxy, [first, second], kept) = grown("");
    first.state().behaviour = Behaviour::OldMemcached;
    let config = proxy.path.display();
    let strays = 300 - kept.len();
    let said = scrub(&format!("--config {config} --dry-run")).unwrap();
    assert!(
        said.contains(&format!(
            "{}: 300 keys, {strays} belong elsewhere, none deleted",
            first.address
        )),
        "{said}"
    );
    assert_eq!(first.keys().len(), 300);

    let said = scrub(&format!("--servers {},{}", first.address, second.address)).unwrap();
    assert!(said.contains(&format!("{strays} deleted")), "{said}");
    assert_eq!(first.keys(), kept);

    second.state().behaviour = Behaviour::Dead;
    let said = scrub(&format!("--config {config}")).unwrap_err();
    assert!(
        said.contains(&second.address) && said.contains("1 of 2 servers were not scrubbed"),
        "{said}"
    );
}

/// At the default rate all the strays would go in one batch. At this rate they outlast the test.
#[test]
fn the_command_keeps_to_a_low_rate() {
    let (_proxy, [first, second], kept) = grown("");
    let servers = format!("{},{}", first.address, second.address);
    let mut scrubbing = hashmask()
        .args(["scrub", "--rate", "1", "--servers", &servers])
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    wait_until("a second batch", || first.keys().len() <= 298);
    scrubbing.kill().unwrap();
    scrubbing.wait().unwrap();
    assert!(first.keys().len() > kept.len());
}

/// Three servers that were filled by `modula`, and a file that says `ketama` of them.
fn misdescribed() -> (ConfiguredProxy, [MockServer; 3], String) {
    let mocks = [(); 3].map(|()| MockServer::start());
    let addresses = mocks.each_ref().map(|mock| mock.address.as_str());
    let proxy = ConfiguredProxy::over(
        &addresses,
        "distribution = 'modula'\nhash = 'md5'\nscrub = true",
    );
    fill_evenly(&mut proxy.client(), 600);
    let wrong = proxy.directory.path().join("wrong.toml");
    std::fs::write(&wrong, pool_of(&addresses, "scrub = true")).unwrap();
    (proxy, mocks, wrong.display().to_string())
}

fn count(mocks: &[MockServer]) -> usize {
    mocks.iter().map(|mock| mock.keys().len()).sum()
}

const DIAGNOSIS: &str = "they lie where the distribution modula with the hash md5 puts them";

#[test]
fn a_dry_run_ends_with_totals_and_a_verdict() {
    let (proxy, mocks, wrong) = misdescribed();
    let ending = |config: &str| {
        let said = scrub(&format!("--config {config} --dry-run")).unwrap();
        let [_, _, _, total, verdict] = said.lines().collect::<Vec<_>>()[..] else {
            panic!("{said}")
        };
        (total.to_owned(), verdict.to_owned())
    };
    let (total, verdict) = ending(proxy.path.to_str().unwrap());
    assert_eq!(total, "total: 600 keys, 0 belong elsewhere, none deleted");
    assert!(
        verdict.starts_with("verdict: these settings match the servers"),
        "{verdict}"
    );
    let (total, verdict) = ending(&wrong);
    assert!(total.starts_with("total: 600 keys, "), "{total}");
    assert!(
        verdict.starts_with("verdict: over half") && verdict.contains(DIAGNOSIS),
        "{verdict}"
    );
    assert_eq!(count(&mocks), 600);
}

#[test]
fn a_script_is_warned_of_wrong_settings_and_of_nothing_else() {
    let (_proxy, mocks, wrong) = misdescribed();
    let warnings = || {
        let output = hashmask()
            .args(["scrub", "--config", &wrong])
            .output()
            .unwrap();
        assert!(output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    let said = warnings();
    assert!(
        said.starts_with("warning: over half") && said.contains(DIAGNOSIS),
        "{said}"
    );
    assert!(count(&mocks) < 300);
    assert_eq!(warnings(), "");
}

#[test]
fn a_pool_that_scrubs_itself_warns_of_wrong_settings() {
    let (proxy, _mocks, wrong) = misdescribed();
    proxy.reload(&std::fs::read_to_string(wrong).unwrap());
    wait_until("a warning", || proxy.process.log().contains(DIAGNOSIS));
}

#[test]
fn a_pool_can_scrub_itself() {
    let (proxy, [first, _second], kept) = grown("scrub = true");
    wait_until("the scrub", || {
        proxy.process.metric(&["scrubbed_keys_total"]) == (300 - kept.len()) as f64
    });
    assert_eq!(first.keys(), kept);
}

#[test]
fn keys_that_only_look_like_strays_are_kept() {
    let mock = MockServer::start();
    let other = format!("[pools.other]\nservers = ['{}']", mock.address);
    let proxy = ConfiguredProxy::over(&[&mock.address], &other);
    fill_evenly(&mut proxy.client(), 50);
    let config = proxy.path.display();
    assert!(
        scrub(&format!("--config {config}"))
            .unwrap_err()
            .contains("--pool")
    );
    assert!(
        scrub(&format!("--config {config} --pool main"))
            .unwrap_err()
            .contains("which also uses")
    );
    scrub(&format!(
        "--servers {},{}",
        mock.address,
        mock.address.replace("127.0.0.1", "localhost")
    ))
    .unwrap();
    assert_eq!(mock.keys().len(), 50);
}
