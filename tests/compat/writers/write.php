<?php
// Stores keys through php-memcached. Standard input has the options, the servers and the keys, in JSON.

declare(strict_types=1);

[$options, $servers, $keys] = json_decode(stream_get_contents(STDIN), true);
$client = new Memcached();
// In text it takes only ASCII keys.
foreach (['OPT_BINARY_PROTOCOL' => 1] + $options as $name => $value) {
    $client->setOption(constant("Memcached::$name"), $value) or throw new Exception("$name was refused");
}
$client->addServers($servers) or throw new Exception($client->getResultMessage());
foreach ($keys as $key) {
    $client->set($key, 'x') or throw new Exception("$key: {$client->getResultMessage()}");
}
