-- KEYS[1] gets the value ARGV[2] for ARGV[3] milliseconds, if it still has ARGV[1] (empty for none).
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then
    return 0
end
redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
return 1
