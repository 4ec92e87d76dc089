<?php
// php-memcached, in the protocol that the second argument names.

declare(strict_types=1);

require __DIR__ . '/expect.php';

[, $port, $protocol] = $argv;
$client = new Memcached();
$client->setOption(Memcached::OPT_BINARY_PROTOCOL, $protocol === 'binary');
$client->setOption(Memcached::OPT_TCP_NODELAY, true);
$client->addServer('127.0.0.1', (int) $port);

function refused(string $what, mixed $result, int $code): void
{
    global $client;
    expect($what, [$result, $client->getResultCode()], [false, $code]);
}

// The last fits only because the client compresses it.
$values = ['', "\r\nEND\r\n", 'text é', 12, 1.5, true, ['list' => [1, null]], random_bytes(1000000), str_repeat('z', 3000000)];
foreach ($values as $value) {
    expect('set', $client->set('key', $value, 60), true);
    expect('get', $client->get('key'), $value);
}
refused('get of nothing', $client->get('absent'), Memcached::RES_NOTFOUND);
expect('add', [$client->add('key', 'x'), $client->add('new', 'x')], [false, true]);
expect('replace', [$client->replace('absent', 'x'), $client->replace('key', 'b')], [false, true]);

// It refuses to append while it may compress.
$client->setOption(Memcached::OPT_COMPRESSION, false);
expect('append and prepend', [$client->append('key', 'c'), $client->prepend('key', 'a')], [true, true]);

['value' => $value, 'cas' => $token] = $client->get('key', null, Memcached::GET_EXTENDED);
expect('get with a token', $value, 'abc');
expect('cas', $client->cas($token, 'key', 41), true);
refused('cas with a used token', $client->cas($token, 'key', 0), Memcached::RES_DATA_EXISTS);
expect('increment', [$client->increment('key'), $client->get('key')], [42, 42]);
expect('decrement stops at zero', $client->decrement('key', 100), 0);
refused('increment of nothing', $client->increment('absent'), Memcached::RES_NOTFOUND);
if ($protocol === 'binary') {
    expect('an initial value', [$client->increment('count', 1, 7, 60), $client->increment('count', 1, 7, 60)], [7, 8]);
    expect('a key with a space', [$client->set('two words', 2), $client->get('two words')], [true, 2]);
}
expect('touch', [$client->touch('key', 60), $client->touch('absent', 60)], [true, false]);
expect('touch into the past', [$client->touch('key', time() - 60), $client->get('key')], [true, false]);

$many = array_combine(array_map(fn ($number) => "many:$number", range(0, 499)), range(0, 499));
expect('setMulti', $client->setMulti($many), true);
expect('getMulti', $client->getMulti(['absent', ...array_keys($many)]), $many);
expect('getDelayed', $client->getDelayed(['many:3', 'absent', 'many:4']), true);
expect('fetchAll', array_column($client->fetchAll(), 'value'), [3, 4]);
expect('delete', [$client->delete('many:0'), $client->delete('many:0')], [true, false]);
expect('deleteMulti', $client->deleteMulti(['many:0', 'many:1']), ['many:0' => Memcached::RES_NOTFOUND, 'many:1' => true]);

refused('too large a value', $client->set('key', str_repeat('z', 2 << 20)), Memcached::RES_E2BIG);
expect('getStats counts items', current($client->getStats())['curr_items'] >= 498, true);
expect('getVersion', substr(current($client->getVersion()), 0, 4), '1.6.');
expect('flush', [$client->flush(), $client->getMulti(array_keys($many))], [true, []]);
echo 'php-memcached ', phpversion('memcached'), "\n";
