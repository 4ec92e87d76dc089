# frozen_string_literal: true

# Stores keys through Dalli. Standard input has the servers and the keys, in JSON.

require 'dalli'
require 'json'

servers, keys = JSON.parse($stdin.read.force_encoding('UTF-8'))
Dalli.logger.level = Logger::ERROR
options = { socket_timeout: 10, socket_max_failures: 1, socket_failure_delay: false, down_retry_delay: 600 }
plain = Dalli::Client.new(servers, options)
# These keys end up the same, and so show that a namespace is hashed with its key.
namespaced = Dalli::Client.new(servers, options.merge(namespace: 'user'))
keys.each do |key|
  client = key.start_with?('user:') ? namespaced : plain
  client.set(key.delete_prefix('user:'), 'x', 0, raw: true) or abort("#{key} was not stored")
end
