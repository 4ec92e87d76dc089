// memjs, which speaks the binary protocol. It has no multi-get or CAS: concurrent calls share one connection.

const { deepStrictEqual: expect, rejects } = require("node:assert");
const { randomBytes } = require("node:crypto");
const memjs = require("memjs");

async function session(client) {
  const text = async (key) => (await client.get(key)).value?.toString();

  for (const value of [Buffer.from("text é"), Buffer.from("\r\nEND\r\n"), randomBytes(1000000)]) {
    expect(await client.set("key", value, { expires: 60 }), true);
    expect(await client.get("key"), { value, flags: Buffer.alloc(4) });
  }
  expect(await text("absent"), undefined);
  expect([await client.add("key", "x", {}), await client.add("two words", "x", {})], [false, true]);
  expect(await text("two words"), "x");
  expect([await client.replace("absent", "x", {}), await client.replace("key", "b", {})], [false, true]);
  // There is no prepend here, since memjs sends it as an append.
  expect([await client.append("key", "c"), await text("key")], [true, "bc"]);
  await rejects(client.append("absent", "c"), /Item not stored/);

  expect(await client.increment("count", 1, { initial: 41 }), { success: true, value: 41 });
  expect(await client.increment("count", 1, {}), { success: true, value: 42 });
  expect(await client.decrement("count", 100, {}), { success: true, value: 0 });
  expect([await client.touch("key", 60), await client.touch("absent", 60)], [true, false]);
  // Above 30 days a lifetime is a date, and this one is in 2001.
  expect([await client.touch("key", 1000000000), await text("key")], [true, undefined]);

  const keys = Array.from({ length: 500 }, (_, number) => `many:${number}`);
  expect(new Set(await Promise.all(keys.map((key) => client.set(key, key, {})))), new Set([true]));
  expect(await Promise.all(keys.map(text)), keys);
  expect([await client.delete("many:0"), await client.delete("many:0")], [true, false]);

  await rejects(client.set("key", Buffer.alloc(2 << 20), {}), /Value too large/);
  expect(Object.values(await client.flush()), [true]);
  expect(await text("many:1"), undefined);
}

// By default it logs refusals to standard output.
const options = { timeout: 10, conntimeout: 10, logger: { log: console.error } };
const client = memjs.Client.create(`127.0.0.1:${process.argv[2]}`, options);
session(client)
  .then(() => console.log(`memjs ${require("memjs/package.json").version}`))
  .finally(() => client.close());
