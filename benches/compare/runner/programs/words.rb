# Makes lines of text, splits them, and groups and sorts their words.
random = Random.new(0)
words = Array.new(5000) { Array.new(random.rand(3..14)) { (97 + random.rand(16)).chr }.join }
total = 0
3.times do
  lines = Array.new(12_000) { |number| words[number % 4950, 5 + number % 40].join(" ") }
  records = lines.map { |line| { words: line.split, title: line.upcase } }
  groups = records.group_by { |record| record[:words].first }
  total += groups.sum { |_, group| group.flat_map { |record| record[:words] }.uniq.sort.size }
end
puts total
