-- Builds trees of tables with strings in their leaves, beside one tree that stays.
local function tree(depth, name)
  if depth == 0 then
    return { name = name, text = name:rep(3, "/") }
  end
  return { tree(depth - 1, name .. "l"), tree(depth - 1, name .. "r") }
end

local function letters(node)
  return node.text and #node.text or letters(node[1]) + letters(node[2])
end

local lasting, total = tree(16, "lasting"), 0
for round = 1, 60 do
  total = total + letters(tree(10 + round % 5, tostring(round)))
end
print(total + letters(lasting))
