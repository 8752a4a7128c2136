-- Lua's pattern matcher recurses once for each optional item, and has no limit.
local depth = tonumber(...)
local text = string.rep("ab", depth / 2)
local _, matched = string.find(text, "^" .. string.rep(".?", depth))
io.write(string.format("matched %d of %d\n", matched, #text))

-- Errors leave by longjmp.
local _, message = pcall(error, "caught", 0)
io.write(string.format("%s %.3f\n", message, 2 ^ 0.5))
