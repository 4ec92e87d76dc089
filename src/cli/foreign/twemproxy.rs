//! twemproxy's flags. A line runs as it is, unless it asks for a daemon or for twemproxy's statistics.

use super::{
    Effect, Flag, Given, NO_DAEMON, Sorted, Translation, becomes, host_and_port, needs, option,
    switch,
};

pub const FLAGS: &[Flag] = &[
    option('c', "conf-file"),
    switch('t', "test-conf"),
    option('p', "pid-file"),
    option('o', "output"),
    option('v', "verbose"),
    // Its help gave this spelling before 0.5.
    option('v', "verbosity"),
    option('m', "mbuf-size"),
    option('i', "stats-interval"),
    option('s', "stats-port"),
    option('a', "stats-addr"),
    switch('d', "daemonize"),
    switch('D', "describe-stats"),
];

const MIN_MBUF_SIZE: u64 = 512;
const DEFAULT_STATS_PORT: &str = "22222";

/// `None` if the line is more likely memcached's.
pub fn translate(mut sorted: Sorted, command: Option<&str>) -> Option<Translation> {
    let has_strays = sorted.rest.iter().any(|words| !words[0].starts_with("--"));
    // Without `proxy`, these are as likely to be memcached's.
    let is_ambiguous = |given: &Given| ["-m", "-d", "-o", "-i"].contains(&given.spelling.as_str());
    if (has_strays && command != Some("check"))
        || !sorted.given.iter().all(has_fitting_value)
        || (command.is_none() && sorted.given.iter().all(is_ambiguous))
    {
        return None;
    }
    let is_test = command == Some("check") || sorted.value('t').is_some();
    let translation = if is_test {
        // twemproxy too reads only the file when it tests.
        sorted.given.retain(|given| given.short == 'c');
        let is_for_check = |word: &str| {
            !word.starts_with('-')
                || word.starts_with("--config")
                || word.starts_with("--skip-redis-pools")
        };
        sorted
            .rest
            .retain(|words| command == Some("check") || is_for_check(&words[0]));
        Translation::new("twemproxy", &["check"], &sorted, |given| {
            effect(given, &sorted)
        })
    } else {
        Translation::new("twemproxy", &["proxy"], &sorted, |given| {
            effect(given, &sorted)
        })
    };
    Some(Translation {
        is_drop_in: true,
        ..translation
    })
}

/// memcached has numbers where twemproxy has files, and the other way round.
fn has_fitting_value(given: &Given) -> bool {
    let number = given.value.parse::<u64>().ok();
    match given.short {
        'c' | 'p' | 'a' => number.is_none(),
        'o' => !super::memcached::is_extended_option(&given.value),
        'v' | 'i' | 's' => number.is_some(),
        'm' => number.is_some_and(|size| size >= MIN_MBUF_SIZE),
        _ => true,
    }
}

fn effect(given: &Given, sorted: &Sorted) -> Effect {
    let value = given.value.as_str();
    match given.short {
        'c' => becomes("--config", value),
        'p' => becomes("--pid-file", value),
        'o' => becomes("--log-file", value),
        // twemproxy's levels are syslog's, and its default is 5.
        'v' => match value.parse().unwrap_or(u64::MAX) {
            0..=3 => becomes("--log-level", "error"),
            4 => becomes("--log-level", "warn"),
            5 | 6 => becomes("--log-level", "info"),
            _ => becomes("--log-level", "debug"),
        },
        'm' => Effect::Needless("buffers size themselves, and --max-item-size limits an item"),
        'i' => Effect::Needless("metrics are current whenever they are read from --admin"),
        's' | 'a' => {
            let port = sorted.value('s').unwrap_or(DEFAULT_STATS_PORT);
            let address = host_and_port(sorted.value('a').unwrap_or("127.0.0.1"), port);
            let advice = format!(
                "there is no JSON statistics port: add --admin {address}, and read Prometheus metrics from its /metrics"
            );
            if sorted.has_own("--admin") {
                Effect::Differs(advice)
            } else {
                needs(&advice, &["--admin", &address])
            }
        }
        'D' => Effect::Differs(
            "each metric is described where it is served, at /metrics on --admin".to_owned(),
        ),
        _ => Effect::Differs(NO_DAEMON.to_owned()),
    }
}
