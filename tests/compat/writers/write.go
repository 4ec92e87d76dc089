// Stores each line of standard input as a key through gomemcache. The arguments are a distribution and the servers.
package main

import (
	"bufio"
	"fmt"
	"log"
	"net"
	"os"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/cespare/xxhash"
	"github.com/facette/natsort"
)

// jumpList selects as Thanos, Mimir and Loki do, with the libraries that they sort and hash with.
type jumpList struct {
	memcache.ServerList
}

func (list *jumpList) PickServer(key string) (net.Addr, error) {
	var picked net.Addr
	state, index, nextJump := xxhash.Sum64String(key), int64(0), int64(0)
	err := list.Each(func(server net.Addr) error {
		if index == nextJump {
			picked = server
			state = 1 + 2862933555777941757*state
			nextJump = int64(float64(index+1) * (0x1p31 / float64(1+state>>33)))
		}
		index++
		return nil
	})
	return picked, err
}

// setDirectly is for the keys that older releases of the client refuse: those that are not ASCII.
func setDirectly(selector memcache.ServerSelector, key string) error {
	server, err := selector.PickServer(key)
	if err != nil {
		return err
	}
	connection, err := net.Dial(server.Network(), server.String())
	if err != nil {
		return err
	}
	defer connection.Close()
	fmt.Fprintf(connection, "set %s 0 0 1\r\nx\r\n", key)
	_, err = fmt.Fscanf(connection, "STORED\n")
	return err
}

func main() {
	servers, list := os.Args[2:], &jumpList{}
	var selector memcache.ServerSelector = &list.ServerList
	if os.Args[1] == "jump" {
		natsort.Sort(servers)
		selector = list
	}
	if err := list.SetServers(servers...); err != nil {
		log.Fatal(err)
	}
	client := memcache.NewFromSelector(selector)
	client.Timeout = 10 * time.Second
	for keys := bufio.NewScanner(os.Stdin); keys.Scan(); {
		err := client.Set(&memcache.Item{Key: keys.Text(), Value: []byte("x")})
		if err == memcache.ErrMalformedKey {
			err = setDirectly(selector, keys.Text())
		}
		if err != nil {
			log.Fatalf("%s: %v", keys.Text(), err)
		}
	}
}
