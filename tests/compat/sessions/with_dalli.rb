# frozen_string_literal: true

# Dalli, which speaks the binary protocol.

require 'dalli'
require 'socket'

def expect(what, received, expected)
  return if received == expected

  abort "#{what}: expected #{expected.inspect[0, 200]}, received #{received.inspect[0, 200]}"
end

# Dalli can neither read a lifetime nor set one in the past.
def minutes_left(key)
  TCPSocket.open('127.0.0.1', ARGV.fetch(0)) do |socket|
    socket.write("mg #{key} t\r\n")
    (socket.gets[/\AHD t(\d+)/, 1].to_i / 60.0).round
  end
end

client = Dalli::Client.new("127.0.0.1:#{ARGV.fetch(0)}", socket_timeout: 10)

# The last fits only because the client compresses it.
['', 'text é', 12, { marshalled: [1.5, nil] }, Random.new(1).bytes(1_000_000), 'z' * 3_000_000].each do |value|
  expect 'set returns a token', client.set('key', value, 60).positive?, true
  expect 'get', client.get('key'), value
end
expect 'add', [client.add('key', 1), client.add('two words', 2).positive?, client.get('two words')], [false, true, 2]
# This release returns the token of the refusal.
expect 'replace of nothing', [client.replace('absent', 1), client.get('absent')], [0, nil]
expect 'replace', client.replace('key', 'b', 0, raw: true).positive?, true
expect 'append and prepend', [client.append('key', 'c'), client.prepend('key', 'a')], [true, true]
expect 'fetch', [client.fetch('lazy') { :first }, client.fetch('lazy') { :second }], %i[first first]

value, token = client.get_cas('key')
expect 'get_cas', value, 'abc'
newer = client.set_cas('key', [1], token)
expect 'set_cas returns the next token', client.get_cas('key'), [[1], newer]
expect 'set_cas with a used token', client.set_cas('key', [0], token), false
client.cas('key') { |list| list + [2] }
expect 'cas with a block', client.get('key'), [1, 2]
client.delete_cas('key', token)
expect 'delete_cas with a used token', client.get('key'), [1, 2]

expect 'incr of nothing', client.incr('count'), nil
expect 'incr from a default', [client.incr('count', 1, 60, 41), client.incr('count')], [41, 42]
expect 'decr stops at zero', client.decr('count', 100), 0
expect 'touch', [client.touch('key', 600), client.touch('absent', 600), minutes_left('key')], [true, nil, 10]
expect 'gat', [client.gat('key', 1200), minutes_left('key')], [[1, 2], 20]

many = (0...500).to_h { |number| ["many:#{number}", number] }
client.multi { many.each { |key, number| client.set(key, number) } }
expect 'quiet sets, then get_multi', client.get_multi('absent', *many.keys), many
expect 'delete', [client.delete('many:0'), client.delete('many:0')], [true, nil]

expect 'stats count items', client.stats.values.first.fetch('curr_items').to_i >= 499, true
expect 'version', client.version.values.first[0, 4], '1.6.'
client.flush
expect 'flush', client.get_multi(*many.keys), {}
puts "Dalli #{Dalli::VERSION}"
