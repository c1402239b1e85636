---@meta
-- What Redis gives a script, for the type checker. This file never runs.

---@type string[]
KEYS = {}

---@type string[]
ARGV = {}

---@type { call: fun(command: string, ...: string|number): any }
redis = nil

---@type { pack: (fun(...: string): string), unpack: (fun(packed: string): string, string, string, string, string) }
cmsgpack = nil
