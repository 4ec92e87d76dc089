<?php
// PHP's own sessions, kept and locked by php-memcached in the protocol that the second argument names.
// With a third argument this is one of several visitors, which all count in the same session.

declare(strict_types=1);

require __DIR__ . '/expect.php';

const VISITORS = 4;
const VISITS = 25;

[, $port, $protocol] = $argv;
$settings = [
    'session.save_handler' => 'memcached',
    'session.save_path' => "127.0.0.1:$port",
    'memcached.sess_binary_protocol' => $protocol === 'binary',
    'memcached.sess_locking' => true,
    // Up to 20 s for the lock, in short steps.
    'memcached.sess_lock_wait_min' => 5,
    'memcached.sess_lock_wait_max' => 5,
    'memcached.sess_lock_retries' => 4000,
    'session.use_cookies' => false,
];
foreach ($settings as $name => $value) {
    expect("$name is a setting", ini_set($name, $value) !== false, true);
}

function visit(): void
{
    session_id('shared');
    expect('session_start', session_start(), true);
}

if (isset($argv[3])) {
    for ($visit = 0; $visit < VISITS; $visit++) {
        visit();
        // Without the lock, another visitor would read the same count meanwhile.
        usleep(1000);
        $_SESSION['visits']++;
        session_write_close();
    }
    exit;
}

$observer = new Memcached();
$observer->addServer('127.0.0.1', (int) $port);
$held = fn (string $name): bool => $observer->get("memc.sess.key.$name") !== false;

visit();
$_SESSION = ['visits' => 0, 'basket' => ['é', 1.5]];
expect('locked while open', $held('lock.shared'), true);
session_write_close();
expect('stored and unlocked', [$held('shared'), $held('lock.shared')], [true, false]);

$command = [PHP_BINARY, __FILE__, $port, $protocol, 'visitor'];
$visitors = array_map(fn () => proc_open($command, [], $pipes), range(1, VISITORS));
expect('the visitors\' exit codes', array_map('proc_close', $visitors), array_fill(0, VISITORS, 0));

// A session that is closed unchanged is touched, so the second pass reads what that left.
for ($pass = 0; $pass < 2; $pass++) {
    visit();
    expect('no visit is lost', $_SESSION, ['visits' => VISITORS * VISITS, 'basket' => ['é', 1.5]]);
    session_write_close();
}

visit();
expect('session_regenerate_id', session_regenerate_id(true), true);
$renamed = session_id();
session_write_close();
expect('only the new id is stored', [$held('shared'), $held($renamed)], [false, true]);
session_start();
expect('session_destroy', [session_destroy(), $held($renamed), $held("lock.$renamed")], [true, false, false]);
echo 'PHP ', PHP_VERSION, "\n";
