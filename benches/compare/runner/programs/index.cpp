// Something for the compiler to allocate over: standard containers, instantiated and optimised.
#include <algorithm>
#include <functional>
#include <map>
#include <memory>
#include <sstream>
#include <string>
#include <unordered_map>
#include <vector>

template <class Key>
std::string summarise(std::vector<Key> keys, const std::function<bool(const Key&)>& wanted) {
    std::stable_sort(keys.begin(), keys.end());
    std::unordered_map<Key, std::shared_ptr<int>> counts;
    for (const Key& key : keys) {
        if (!wanted(key)) continue;
        auto& count = counts[key];
        count = std::make_shared<int>(count ? *count + 1 : 1);
    }
    std::map<int, std::vector<Key>> by_count;
    for (const auto& [key, count] : counts) by_count[*count].push_back(key);
    std::ostringstream text;
    for (const auto& [count, group] : by_count) text << count << ' ' << group.front() << '\n';
    return text.str();
}

auto* words = &summarise<std::string>;
auto* numbers = &summarise<long>;
