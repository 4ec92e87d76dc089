// gomemcache, which speaks the text protocol.
package main

import (
	"bytes"
	"fmt"
	"log"
	"os"
	"reflect"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
)

func expect(what string, received, expected any) {
	if !reflect.DeepEqual(received, expected) {
		log.Fatalf("%s: expected %.200s, received %.200s", what, fmt.Sprint(expected), fmt.Sprint(received))
	}
}

func must[Result any](result Result, err error) Result {
	if err != nil {
		log.Panic(err)
	}
	return result
}

func failure[Result any](_ Result, err error) error {
	return err
}

func item(key, value string) *memcache.Item {
	return &memcache.Item{Key: key, Value: []byte(value)}
}

func main() {
	client := memcache.New("127.0.0.1:" + os.Args[1])
	client.Timeout = 10 * time.Second

	for _, value := range [][]byte{{}, []byte("\r\nEND\r\n"), bytes.Repeat([]byte{0, 255}, 500_000)} {
		expect("Set", client.Set(&memcache.Item{Key: "key", Value: value, Flags: 1<<32 - 1, Expiration: 60}), nil)
		stored := must(client.Get("key"))
		expect("Get", []any{stored.Value, stored.Flags}, []any{value, uint32(1<<32 - 1)})
	}
	expect("Get of nothing", failure(client.Get("absent")), memcache.ErrCacheMiss)
	expect("Add", client.Add(item("new", "x")), nil)
	expect("Add over an item", client.Add(item("key", "x")), memcache.ErrNotStored)
	expect("Replace of nothing", client.Replace(item("absent", "x")), memcache.ErrNotStored)
	expect("Replace", client.Replace(item("key", "b")), nil)

	read := must(client.Get("key"))
	read.Value = []byte("41")
	expect("CompareAndSwap", client.CompareAndSwap(read), nil)
	expect("CompareAndSwap with a used token", client.CompareAndSwap(read), memcache.ErrCASConflict)
	expect("Increment", must(client.Increment("key", 1)), uint64(42))
	expect("Decrement stops at zero", must(client.Decrement("key", 100)), uint64(0))
	expect("Increment of nothing", failure(client.Increment("absent", 1)), memcache.ErrCacheMiss)
	expect("Touch into the past", client.Touch("key", -1), nil)
	expect("Touch after that", client.Touch("key", 60), memcache.ErrCacheMiss)

	keys := []string{"absent"}
	many, found := map[string]string{}, map[string]string{}
	for number := 0; number < 500; number++ {
		key := fmt.Sprint("many:", number)
		keys, many[key] = append(keys, key), fmt.Sprint(number)
		expect("Set", client.Set(item(key, many[key])), nil)
	}
	for key, stored := range must(client.GetMulti(keys)) {
		found[key] = string(stored.Value)
	}
	expect("GetMulti", found, many)
	expect("Delete", client.Delete("many:0"), nil)
	expect("Delete of nothing", client.Delete("many:0"), memcache.ErrCacheMiss)
	expect("FlushAll", client.FlushAll(), nil)
	expect("GetMulti after that", len(must(client.GetMulti(keys))), 0)
	fmt.Println("gomemcache")
}
